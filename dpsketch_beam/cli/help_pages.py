"""What each command's help adds to its options: examples, and which options are everyday ones."""

from typing import Any, NamedTuple

from typer.core import TyperCommand


class HelpPage(NamedTuple):
    examples: list[str]
    """Each is the arguments after the command's name. A line break continues the command."""
    everyday: str = ""
    """These options are listed first, in this order. With none, all are in one list."""


HELP_PAGES = {
    "report": HelpPage(["report.toml --dry-run", "report.toml --through 2026-03-01"]),
    "count": HelpPage(
        [
            "events.csv --id user --epsilon 1",
            "events.csv --id user --key country --keys NO,SE\n"
            "--time seen_at --window 1d --start 2026-01-01 --end 2026-02-01\n"
            "--protect id --epsilon 1",
        ],
        "--id --epsilon --key --keys --time --window --timezone --start --end --where --protect "
        "--format --out",
    ),
    "sketch": HelpPage(
        [
            "events.csv --id user --key country --time seen_at\n"
            "--window 1d --start 2026-01-01 --end 2026-02-01 --out days.sketch"
        ],
        "--id --out --key --time --window --timezone --start --end --where --buckets",
    ),
    "merge": HelpPage(
        ["days.sketch --window 1mo --out months.sketch"], "--out --window --merge-keys"
    ),
    "estimate": HelpPage(
        ["days.sketch --keys NO,SE --window 1w --protect id --epsilon 1"],
        "--epsilon --window --keys --merge-keys --start --end --protect --format --out",
    ),
    "publish": HelpPage(
        ["months.sketch --keys NO,SE --scheme symmetric\n--epsilon 2 --out ours.sketch"],
        "--epsilon --out --scheme --window --keys --merge-keys --start --end --protect",
    ),
    "compare": HelpPage(
        ["days.sketch --key-a NO --key-b SE --epsilon 1", "ours.sketch theirs.sketch"],
        "--epsilon --keys --merge-keys --key-a --key-b --start-a --end-a --start-b --end-b "
        "--format",
    ),
    "inspect": HelpPage(["days.sketch"]),
    "plan": HelpPage(
        ["--epsilon 1 --error 0.005 --scheme raw"], "--epsilon --error --scheme --sketches --ids"
    ),
    "keygen": HelpPage(["--out march.key"]),
    "ledger": HelpPage(["days.sketch", "2026.ledger --limit-epsilon 4 --limit-delta 1e-6"]),
    "dashboard": HelpPage(["results.jsonl --out dashboard.html"]),
    "demo": HelpPage(["--out demo-output"]),
}


class CommandWithExamples(TyperCommand):
    """Typer groups options only in its boxed help, which wraps badly in pipes and logs."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        page = HELP_PAGES[str(self.name)]
        with formatter.section("Examples" if len(page.examples) > 1 else "Example"):
            for example in page.examples:
                formatter.write(f"  dpsketch {self.name} {example}".replace("\n", " \\\n      "))
                formatter.write("\n")
        arguments: dict[str, Any] = {}
        options: dict[str, Any] = {}
        for each in self.get_params(ctx):
            kind = arguments if each.param_type_name == "argument" else options
            kind[each.opts[0]] = each.get_help_record(ctx)
        everyday = {name: options.pop(name) for name in page.everyday.split()}
        sections = {
            "Arguments": arguments,
            "Everyday options": everyday,
            "Other options" if everyday else "Options": options,
        }
        for title, records in sections.items():
            if shown := list(filter(None, records.values())):
                with formatter.section(title):
                    formatter.write_dl(shown)
