"""Where a command's results go: to standard output, or to the file of `--out`."""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence

from dpsketch_beam.cli.output import OutputFormat, print_recorded, print_results
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.storage import places, result_files
from dpsketch_beam.storage.results import Row, rows_of

_SUFFIX_OF = {OutputFormat.CSV: result_files.CSV, OutputFormat.JSON: result_files.JSON_LINES}


class _TrialOverError(Exception):
    """Ends a trial write, so that no file appears."""


@dataclasses.dataclass(frozen=True)
class Destination:
    form: OutputFormat
    path: str | None

    @classmethod
    def checked(
        cls, form: OutputFormat, path: str | None, in_use: Iterable[str | None]
    ) -> "Destination":
        """Call this before anything is spent. `in_use` is the command's other files."""
        if path is None:
            return cls(form, None)
        if (suffix := result_files.suffix_of(path)) not in result_files.SUFFIXES:
            raise DpSketchError(f"--out {path} must end in .jsonl, .csv or .parquet.")
        if _SUFFIX_OF.get(form, suffix) != suffix:
            raise DpSketchError(f"--format {form} contradicts --out {path}. Leave out --format.")
        if places.canonical(path) in map(places.canonical, filter(None, in_use)):
            raise DpSketchError(f"--out {path} is also read by this command. Choose another name.")
        if places.is_folder(path):
            raise DpSketchError(f"--out {path} is a folder. Name a file.")
        if places.is_file(path) and places.size(path) and not result_files.holds_results(path):
            raise DpSketchError(
                f"--out {path} would replace a file that holds no results. Choose another name."
            )
        with contextlib.suppress(_TrialOverError), places.whole_file(path):
            raise _TrialOverError
        return cls(form, path)

    def send_recorded(self, result: bytes) -> None:
        """Sends results from JSON Lines, which is how a ledger keeps them."""
        if self.path is None:
            print_recorded(result, self.form)
        else:
            self.send(rows_of(result))

    def send(self, rows: Sequence[Row]) -> None:
        if self.path is None:
            print_results(rows, self.form)
        else:
            result_files.write_results(self.path, rows)
            tell(f"Wrote {len(rows):,} row{'s' * (len(rows) != 1)} to {self.path}.")
