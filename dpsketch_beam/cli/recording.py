"""A command's release, through its ledgers."""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

from dpsketch_beam.accounts.accounting import account
from dpsketch_beam.accounts.ledger_book import LedgerBook
from dpsketch_beam.accounts.ledger_entry import LedgerEntry, new_entry
from dpsketch_beam.accounts.ledger_places import ledger_path, ledgers_beside, report_ledgers
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.storage import places
from dpsketch_beam.storage.clocks import finest, refined
from dpsketch_beam.storage.frames import MAGIC
from dpsketch_beam.storage.merging import StoredSketches
from dpsketch_beam.storage.results import json_lines, rows_of


@dataclasses.dataclass(frozen=True)
class Recording:
    ledger: str | None
    budget: float | None
    refresh: bool

    def release(
        self,
        entry: LedgerEntry,
        draw: Callable[[], bytes],
        default: Sequence[str],
        required: Sequence[str] = (),
    ) -> bytes:
        """The `default` ledgers are used if none was named, and the `required` ones always."""
        paths = [*required, *([ledger_path(self.ledger)] if self.ledger else default)]
        if not paths:
            if self.budget is not None:
                raise DpSketchError("--budget needs --ledger, which remembers what was spent.")
            return draw()
        answer = account(paths, entry, draw, self.budget, self.refresh)
        if answer.recalled_from:
            tell(
                f"This is the answer recorded at {answer.recalled_from}, even if the files have "
                "changed since. Nothing more was spent. --refresh draws anew, and spends."
            )
            return _marked(answer.result, answer.recalled_from)
        total = answer.per_id
        in_all = f"epsilon {total.epsilon:g}" + f" and delta {total.delta:g}" * bool(total.delta)
        tell(
            f"Recorded in {paths[0]}. Epsilon spent on these groups is now {answer.spent:g}. One "
            f"id's spending in all is {'unbounded' if math.isinf(total.epsilon) else in_all}."
        )
        return answer.result

    def release_stored(
        self,
        selections: Sequence[StoredSketches],
        plan: Plan,
        request: dict[str, Any],
        draw: Callable[[], bytes],
    ) -> bytes:
        """`selections` are what the release reads: one, or the two sides of a comparison."""
        paths = [path for stored in selections for path in stored.paths or stored.given]
        budget, template, asked = plan.budget, plan.shape.template, plan.request
        guarantee, described = budget.guarantee, list(map(_described, selections))
        files = sorted({path for each in described for path in each["files"]})
        request = request | (described[0] if len(described) == 1 else {"sides": described})
        request |= {"files": files, "epsilon": guarantee.epsilon, "delta": guarantee.delta}
        request |= {"protect": asked.protect, "noise": asked.noise, "rollup": plan.shape.rollup}
        request |= {"assume_keys_per_id": asked.assume_keys_per_id}
        entry = new_entry(
            request,
            guarantee.epsilon,
            template._stated_delta(budget) + request.get("noise_delta", 0.0),
            _joined([_coverage(stored, files) for stored in selections]),
            template.parameters.get("key"),
            budget.per_id,
        )
        default = [] if self.ledger else _default_ledgers(paths)
        return self.release(entry, draw, default, _required_ledgers(paths))


def ledgers_left_behind(paths: Sequence[str], out: str) -> list[str]:
    """Returns the ledgers that know of these files, and that a release from `out` would not use."""
    known = {*report_ledgers(paths), *ledgers_beside(paths)}
    left = known - {*report_ledgers([out]), *ledgers_beside([out])}
    return sorted(path for path in left if places.is_file(path) or places.is_folder(path))


def _required_ledgers(paths: Sequence[str]) -> list[str]:
    required = report_ledgers(paths)
    for path in required:
        if not LedgerBook(path).exists:
            raise DpSketchError(
                f"these files are a report's stored days, and its ledger {path} is not there. "
                "Restore the ledger, or run the report first if it has never released."
            )
    return required


def _default_ledgers(paths: Sequence[str]) -> list[str]:
    """A report's ledger takes the place of those beside its days, unless they are in use."""
    one_of_each_folder = {os.path.dirname(places.canonical(path)): path for path in paths}
    return sorted(
        beside
        for path in one_of_each_folder.values()
        for beside in ledgers_beside([path])
        if not report_ledgers([path]) or LedgerBook(beside).exists
    )


def _described(stored: StoredSketches) -> dict[str, Any]:
    """Describes a selection for a ledger. Ranges are public, so they may take part."""
    described, lists = dataclasses.asdict(stored.selection), stored.selection.keys
    del described["spellings"]  # They follow from the keys.
    return {
        **described,
        "files": sorted(set(map(places.canonical, stored.paths))),
        "keys": lists[0] if lists and len(lists) == 1 else lists,
        "span": stored.span,
        # Once the missing day has come, in whichever file, the answer without it is not recalled.
        "missing": stored.gaps(),
    }


def _coverage(stored: StoredSketches, files: list[str]) -> Coverage:
    taken, columns, enforced = stored.keys.taken(), stored.stored_columns, stored.header.enforced
    # Under a bound, an id's events in one key decide whether it is kept in another.
    keys = taken[0] if len(taken) == 1 and not enforced.is_sampled else None
    if columns and enforced.spans is not None:
        key_column = ", ".join(columns)
    else:  # Only the same files are sure to share a key column.
        key_column = hashlib.sha256(json.dumps(files).encode()).hexdigest()
    # Only a period says by which zone's clocks a stated range was enforced.
    span = stored.span if stored.stored_period else stored.selection.span
    named = finest(stored.header.provenance.clocks)
    # Files that mix several clocks count as having a clock of their own.
    detail = json.dumps(named) if len(named) > 1 else "".join(named)
    return Coverage(keys, span, key_column, refined(stored.built_in_zone, detail))


def _joined(coverages: list[Coverage]) -> Coverage:
    """Returns one coverage that holds all of these."""
    first, spans = coverages[0], [each.span for each in coverages if each.span]
    keys = span = None
    if all(each.keys and each.key_column == first.key_column for each in coverages):
        keys = tuple(dict.fromkeys(key for each in coverages for key in each.keys or ()))
    clock, *others = finest([each.clock for each in coverages])
    if not others and len(spans) == len(coverages):
        span = Window(min(each.start for each in spans), max(each.end for each in spans))
    return dataclasses.replace(first, keys=keys, span=span, clock=clock)


def _marked(result: bytes, recorded_at: str) -> bytes:
    """Rows say that they were recalled. A file of published sketches stays the same file."""
    if result.startswith(MAGIC):
        return result
    rows = (row | {"recorded_at": recorded_at} for row in rows_of(result))
    return "".join(json_lines(rows)).encode()
