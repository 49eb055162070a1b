"""Files written from a stream of 10-second windows."""

import json
import stat

import apache_beam as beam
import pytest
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows

import dpsketch_beam as dps
from dpsketch_beam import transforms
from tests.beam_runs import NO_NOISE, counts, run, stream

STEPS = (
    [(1, ("b", id)) for id in range(7)],
    [(2, ("a", id)) for id in range(5)],
    12,
    [(3, ("a", id)) for id in range(3, 9)],
    [(13, ("a", id)) for id in range(2)],
)
PUBLIC = {"keys": ["b", "a"], "start": 0, "end": 20}
FIRST, SECOND = "19700101T000000Z-19700101T000010Z", "19700101T000010Z-19700101T000020Z"
MODES = trigger.AccumulationMode


def write(transform, **windowing):
    windows = beam.WindowInto(FixedWindows(10), allowed_lateness=5, **windowing)
    return [each.value for each in run(lambda p: p | stream(*STEPS) | windows | transform, True)]


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize(
    ("fires", "mode"),
    [
        (trigger.Repeatedly(trigger.AfterCount(1)), MODES.DISCARDING),
        (trigger.AfterWatermark(trigger.AfterCount(2), trigger.AfterCount(1)), MODES.ACCUMULATING),
    ],
)
def test_stored_panes_merge_to_the_total(tmp_path, fires, mode):
    store = transforms.BuildSketch.PerKey() | transforms.WriteSketches(tmp_path / "raw")
    files = write(store, trigger=fires, accumulation_mode=mode)
    assert len(files) > 2
    assert {stat.S_IMODE(file.stat().st_mode) for file in tmp_path.iterdir()} == {0o600}
    read = transforms.ReadSketches(tmp_path / "raw-*")
    found = counts(run(lambda p: p | read | transforms.ReleaseEstimates(NO_NOISE, **PUBLIC)))
    assert found == {("a", 0): 9, ("b", 0): 7, ("a", 10): 2, ("b", 10): 0}


def test_each_release_is_one_sorted_file(tmp_path):
    count = transforms.CountDistinct.PerKey(
        NO_NOISE, max_keys_per_id=None, max_releases=2, **PUBLIC
    )
    write(count | transforms.WriteEstimates(tmp_path))
    assert {
        name: [(row["key"], round(row["estimate"])) for row in map(json.loads, text.splitlines())]
        for name, text in contents(tmp_path).items()
    } == {
        f"{FIRST}-until-19700101T000005Z.jsonl": [("a", 5), ("b", 7)],
        f"{FIRST}.jsonl": [("a", 9), ("b", 7)],
        f"{SECOND}-until-19700101T000015Z.jsonl": [("a", 2), ("b", 0)],
        f"{SECOND}.jsonl": [("a", 2), ("b", 0)],
    }
    for name, text in contents(tmp_path).items():
        assert json.loads(text.splitlines()[0])["release"] == (1 if "until" in name else 2)


def test_a_second_run_replaces_no_released_file(tmp_path):
    def release():
        count = transforms.CountDistinct.PerKey(0.01, max_keys_per_id=None, **PUBLIC)
        write(count | transforms.WriteEstimates(tmp_path))
        publish = transforms.BuildSketch.PerKey() | transforms.PublishSketches(1.0, **PUBLIC)
        write(publish | transforms.WriteSketches(tmp_path / "published"))
        return contents(tmp_path)

    first = release()
    assert len(first) == 4
    assert release() == first
    records = list(dps.read_sketches(tmp_path / f"published-{FIRST}"))
    assert [(key, type(sketch).__name__) for key, _, sketch in records] == [
        (key, "PublishedKorSketch") for key in "ab"
    ]
