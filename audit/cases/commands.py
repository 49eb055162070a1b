"""The command line, with a key for each trial."""

import contextlib
import io
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import dpsketch_beam as dps
from audit.case import Case, Draw, Sample
from audit.chances import both, least_count_shown, step, upper_half
from audit.observer import VICTIM, filling, small_kor, victims_bit
from dpsketch_beam.cli.main import run
from dpsketch_beam.periods import Period
from dpsketch_beam.storage.enforced import Enforced
from dpsketch_beam.storage.sketch_files import FileHeader, SketchRecord, write_sketch_file

EPSILON, DELTA = 2.0, 0.01

_Scored = Iterator[tuple[str, float, dps.Guarantee]]
_Command = Callable[[Path, list[str], list[str]], _Scored]
"""From a folder, the keys that hold the victim and those that do not, to each key's release."""


def _in_a_folder(command: _Command) -> Draw:
    def draw(trials: int) -> Sample:
        present, absent = ([f"{side}{trial}" for trial in range(trials)] for side in "pa")
        with tempfile.TemporaryDirectory() as folder:
            released = list(command(Path(folder), present, absent))
        scores = {key: score for key, score, _ in released}
        return Sample(
            [scores.get(key, 0) for key in present],
            [scores.get(key, 0) for key in absent],
            {guarantee for _, _, guarantee in released},
        )

    return draw


def _dpsketch(*arguments: object) -> str:
    output, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        status = run([*map(str, arguments), "--epsilon", str(EPSILON)])
    if status:
        raise RuntimeError(errors.getvalue())
    return output.getvalue()


def _positive_estimates(*arguments: object) -> _Scored:
    for row in map(json.loads, _dpsketch(*arguments, "--format", "json").splitlines()):
        guarantee = dps.Guarantee(row["epsilon"], row["delta"], row["unit"], row["guarantee"])
        yield row["key"], row["estimate"] > 0, guarantee


def _stored(path: Path, keys: list[str], sketch: dps.KorSketch) -> Path:
    dps.write_sketches(path, [(key, None, sketch) for key in keys])
    return path


def _count(folder: Path, present: list[str], absent: list[str]) -> _Scored:
    events = folder / "events.csv"
    events.write_text("key,id\n" + "".join(f"{key},{VICTIM}\n" for key in present * 2))
    keys = ",".join(present + absent)
    return _positive_estimates("count", events, "--id", "id", "--key", "key", "--keys", keys)


def _estimate(folder: Path, present: list[str], absent: list[str]) -> _Scored:
    files = [_stored(folder / name, present, small_kor(VICTIM)) for name in ("one", "two")]
    return _positive_estimates("estimate", *files, "--keys", ",".join(present + absent))


def _estimate_at_threshold(folder: Path, present: list[str], absent: list[str]) -> _Scored:
    cells = least_count_shown(EPSILON, DELTA)
    above = _stored(folder / "above", present, small_kor(*filling(cells, True)))
    below = _stored(folder / "below", absent, small_kor(*filling(cells, False)))
    return _positive_estimates("estimate", above, below, "--delta", DELTA)


def _estimate_under_stated_bounds(folder: Path, present: list[str], absent: list[str]) -> _Scored:
    """Each day's file allows one key. The victim has another on each, and the days make a week."""
    day, files = Period(1, "d"), [folder / "x", folder / "y"]
    for number, path in enumerate(files):
        window = day.window_at(number * day.length)
        header = FileHeader(False, True, True, day, small_kor(), ("key",), Enforced((window,), 1))
        records = (SketchRecord(key + path.name, window, small_kor(VICTIM)) for key in present)
        write_sketch_file(path, header, records)
    keys = ",".join(key + path.name for key in present + absent for path in files)
    options = ("--keys", keys, "--window", "1w", "--protect", "id")
    released = list(_positive_estimates("estimate", *files, *options))
    is_positive = {key: score for key, score, _ in released}
    for key in present + absent:
        yield key, all(is_positive[key + path.name] for path in files), released[0][2]


def _publish(folder: Path, present: list[str], absent: list[str]) -> _Scored:
    raw, out = _stored(folder / "raw", present, small_kor(VICTIM)), folder / "published"
    _dpsketch("publish", raw, "--keys", ",".join(present + absent), "--out", out)
    for key, _, sketch in dps.read_sketches(out):
        assert isinstance(sketch, dps.PublishedSketch)
        yield str(key), victims_bit(sketch), sketch.guarantee


CASES = [
    Case("dpsketch count, public keys", _in_a_folder(_count), 400, step(EPSILON)),
    Case("dpsketch estimate, in two files", _in_a_folder(_estimate), 700, step(EPSILON)),
    Case(
        "dpsketch estimate, at the threshold",
        _in_a_folder(_estimate_at_threshold),
        700,
        step(EPSILON),
    ),
    Case(
        "dpsketch estimate --protect id, stated bounds",
        _in_a_folder(_estimate_under_stated_bounds),
        1200,
        both(step(EPSILON / 2), step(EPSILON / 2)),
    ),
    Case("dpsketch publish", _in_a_folder(_publish), 1000, upper_half(EPSILON)),
]
