"""The entry point. Every failure ends as one message."""

import os
import signal
import sys
from collections.abc import Callable, Sequence

import typer

from dpsketch_beam.cli.compare import compare
from dpsketch_beam.cli.count import count
from dpsketch_beam.cli.dashboard import dashboard
from dpsketch_beam.cli.demo import demo
from dpsketch_beam.cli.estimate import estimate
from dpsketch_beam.cli.inspect import inspect
from dpsketch_beam.cli.keygen import keygen
from dpsketch_beam.cli.ledger import ledger
from dpsketch_beam.cli.merge import merge
from dpsketch_beam.cli.plan import plan
from dpsketch_beam.cli.publish import publish
from dpsketch_beam.cli.sketch import sketch
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError

BAD_INPUT, FAILURE, INTERRUPTED = 2, 1, 130
_COMMANDS: list[Callable[..., None]] = [count, sketch, merge, estimate, publish, compare]
_COMMANDS += [inspect, plan, keygen, ledger, dashboard, demo]
_BEAM_COMMANDS = ("count", "sketch")

app = typer.Typer(
    help="Differentially private distinct counts, from sketches that merge.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in _COMMANDS:
    app.command()(command)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    own, for_beam = list(arguments), []
    if own and own[0] in _BEAM_COMMANDS and "--" in own:
        own, for_beam = own[: own.index("--")], own[own.index("--") + 1 :]
    try:
        app(args=own, prog_name="dpsketch", obj=for_beam)
    except SystemExit as stop:
        return int(stop.code or 0)
    except DpSketchError as error:
        tell(f"dpsketch: {error}")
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
    return 0


def main() -> None:
    # As an interrupt, a termination unwinds and removes unfinished files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(run(sys.argv[1:]))
