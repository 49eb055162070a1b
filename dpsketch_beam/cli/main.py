"""The entry point. Every failure ends as one message."""

import gc
import importlib
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from dpsketch_beam.cli.help_pages import CommandWithExamples
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError

BAD_INPUT, FAILURE, INTERRUPTED = 2, 1, 130
_COMMANDS = ["report", "count", "sketch", "merge", "estimate", "publish", "compare"]
_COMMANDS += ["inspect", "plan", "keygen", "ledger", "dashboard", "demo"]
_BEAM_COMMANDS = ("report", "count", "sketch")
# The library's messages name these as Python does. In quotes, one is a user's own text.
_BOUND_NAME = re.compile(r"(?<= )(?:max_keys|max_windows|assume_keys)_per_id\b")
# Imports and sketches make many objects and few cycles. Python's default is 700.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _app(wanted: str | None) -> typer.Typer:
    """Each command is the function of its name in the module of its name. Only one is loaded."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(help="Differentially private distinct counts, from sketches that merge.")(
        _before_command
    )
    runs_others = wanted == "demo"
    for name in [wanted] if wanted in _COMMANDS and not runs_others else _COMMANDS:
        module = importlib.import_module(f"dpsketch_beam.cli.{name}")
        app.command(cls=CommandWithExamples)(getattr(module, str(name)))
    return app


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib import metadata  # Slow to import.

        print(f"dpsketch {metadata.version('dpsketch-beam')}")
        raise typer.Exit


def _before_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """With a callback, Typer expects a command's name even when there is only one."""


def _check_none_dropped(app: typer.Typer, own: list[str], for_beam: list[str]) -> None:
    """An option that is dropped in silence would spend epsilon on another question."""
    if for_beam:
        group: Any = typer.main.get_command(app)
        ours = {name for option in group.commands[own[0]].params for name in option.opts}
        for name in (argument.partition("=")[0] for argument in for_beam):
            if name.startswith("--") and name in ours:
                raise DpSketchError(f"{name} is after --, so it would go to Beam. Move it before.")


def _with_flags(message: str) -> str:
    """Not for a report, whose file spells the names as Python does."""
    return _BOUND_NAME.sub(lambda name: "--" + name[0].replace("_", "-"), message)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    own, for_beam = list(arguments), []
    if own and own[0] in _BEAM_COMMANDS and "--" in own:
        own, for_beam = own[: own.index("--")], own[own.index("--") + 1 :]
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app = _app(own[0] if own else None)
        _check_none_dropped(app, own, for_beam)
        app(args=own, prog_name="dpsketch", obj=for_beam)
    except SystemExit as stop:
        return int(stop.code or 0)
    except DpSketchError as error:
        tell(f"dpsketch: {error if own[:1] == ['report'] else _with_flags(str(error))}")
        return BAD_INPUT
    except OSError as error:
        tell(f"dpsketch: {error.filename or 'cannot write the output'}: {error.strerror}.")
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("DPSKETCH_DEBUG"):
            raise
        # Another library's message could quote a row.
        tell(f"dpsketch: failed with {type(error).__name__}. DPSKETCH_DEBUG=1 shows the details.")
        return FAILURE
    finally:
        gc.set_threshold(*thresholds)
    return 0


class _PandasHider:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def _load_for_a_report() -> None:
    """Start-up is much of a night's time, so no collection walks the modules, now or later."""
    gc.disable()
    # Arrow's own allocator would keep the memory of the events from NumPy, which needs it next.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    import pyarrow

    # Arrow's first array imports pandas if it can, and a report needs none.
    sys.meta_path.insert(0, hider := _PandasHider())
    pyarrow.array([])
    sys.meta_path.remove(hider)
    importlib.import_module("dpsketch_beam.reports.night")
    gc.freeze()
    gc.enable()


def main() -> None:
    # As an interrupt, a termination unwinds and removes unfinished files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Files are UTF-8 whatever the locale.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    if sys.argv[1:2] == ["report"] and "--" not in sys.argv:
        _load_for_a_report()
    status = run(sys.argv[1:])
    gc.freeze()  # Spares the collection at exit, which would walk every imported module.
    sys.exit(status)
