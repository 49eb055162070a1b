"""With a record, a second run shows the first run's draws, whatever its input."""

import dataclasses
import json
import shutil
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, SlidingWindows

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.accounts.record import ClosedTime, Record
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.storage.store import Store
from dpsketch_beam.transforms import CountDistinct, RunningDistinct
from tests.beam_runs import NO_NOISE, counts, new_pipeline, run, run_yaml, stream, timed, values

LISTED = {"keys": ["a", "b"], "start": 0, "end": 30, "max_keys_per_id": None}


def visits(people, seconds=(5, 25)):
    return [(at, ("a", person)) for at in seconds for person in range(people)]


def released(events, *steps, is_stream=False):
    def build(pipeline):
        pcoll = pipeline | stream(events, 12, 100) if is_stream else timed(pipeline, events)
        pcoll |= beam.WindowInto(FixedWindows(10))
        for step in steps:
            pcoll |= step
        return pcoll

    return run(build, is_stream)


def count(record, epsilon=NO_NOISE, **options):
    return CountDistinct.PerKey(epsilon, record=record, **(LISTED | options))


def stamps(outputs):
    return {output.value[1].recorded_at for output in outputs}


def test_a_second_run_shows_the_recorded_values(tmp_path, caplog):
    first = released(visits(40), count(tmp_path, 0.1))
    again = released(visits(900), count(tmp_path, 0.1))
    assert len(first) == 6
    assert sorted(first, key=repr) == sorted(again, key=repr)
    assert {each.value[1].unclamped for each in first} == {e.value[1].unclamped for e in again}
    assert stamps(first) == {None}
    assert None not in stamps(again)
    assert "whatever its input" in caplog.text


@pytest.mark.parametrize("kind", ["batch", "stream"])
def test_a_record_of_version_1_is_recalled_and_its_rows_say_so(tmp_path, kind):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures" / "record-v1" / kind, tmp_path / "record"
    )
    path = tmp_path / "out" if kind == "stream" else tmp_path / "all.jsonl"
    steps = count(tmp_path / "record"), transforms.WriteEstimates(path)
    released(visits(7), *steps, is_stream=kind == "stream")
    lines = (line for file in tmp_path.rglob("*.jsonl") for line in file.read_text().splitlines())
    rows = list(map(json.loads, lines))
    assert sorted(round(row["estimate"]) for row in rows) == [0, 0, 0, 0, 5, 5]
    assert all(row["recorded_at"] for row in rows)


@pytest.mark.parametrize("is_total", [False, True], ids=["unlisted", "total"])
def test_a_leap_of_the_watermark_leaves_no_value_late(tmp_path, is_total):
    """The watermark leaps to 100 and then to infinity."""
    options = {"max_keys_per_id": None, "record": tmp_path / "record"}
    step = CountDistinct.PerKey(NO_NOISE, 1e-8, **options)
    if is_total:
        step = RunningDistinct.PerKey(NO_NOISE, keys=["a"], start=0, end=130, **options)
    events, write = visits(7, (5, 25, 65, 95, 500)), transforms.WriteEstimates(tmp_path / "out")
    released(events, step, write, is_stream=True)
    files = [file.name for file in (tmp_path / "out").iterdir() if "late" not in file.name]
    assert len(files) == (13 if is_total else 5)


def test_published_sketches_are_recorded(tmp_path):
    def published():
        step = transforms.PublishSketches(1.0, keys=["a"], start=0, end=30, record=tmp_path)
        outputs = released(visits(40), transforms.BuildSketch.PerKey(), step)
        return {output.window: output.value[1].to_bytes() for output in outputs}

    assert len(first := published()) == 3
    assert published() == first


def test_a_secret_key_s_one_release_is_shown_again_only_from_its_record(tmp_path):
    key = dps.SecretKey.generate().save(tmp_path / "key")

    def estimates(folder):
        build = transforms.BuildSketch.Globally(dps.HllSketch(key, epsilon=1.0))
        release = transforms.ReleaseEstimates(1.0, record=tmp_path / folder)
        return values(lambda pipeline: pipeline | beam.Create(range(99)) | build | release)

    assert estimates("record") == estimates("record")
    with pytest.raises(dps.PrivacyError, match="key"):
        estimates("other")


def test_a_bound_that_is_auto_is_drawn_once(tmp_path, monkeypatch):
    drawn, draw_bounds = [], Plan.draw_bounds
    monkeypatch.setattr(Plan, "draw_bounds", lambda *args: drawn.append(1) or draw_bounds(*args))
    for _ in range(2):
        assert len(released(visits(9), count(tmp_path, 1.0, max_keys_per_id="auto"))) == 6
    assert drawn == [1]


def test_a_record_in_a_bucket(s3_bucket):
    folder = f"{s3_bucket.url}/draws"
    first = counts(released(visits(4), count(folder)))
    assert counts(released(visits(9), count(folder))) == first
    assert first["a", 0] == 4


def test_yaml_takes_a_record(tmp_path):
    def estimate(people):
        run_yaml(
            Create={"elements": [{"user": each} for each in range(people)]},
            CountDistinct={"epsilon": NO_NOISE, "id": "user", "record": str(tmp_path / "record")},
            WriteEstimates={"path": str(tmp_path / "out.jsonl")},
        )
        return json.loads((tmp_path / "out.jsonl").read_text())

    first, again = estimate(3), estimate(8)
    assert round(first["estimate"]) == round(again["estimate"]) == 3
    assert "recorded_at" in again.keys() - first.keys()


class TestOtherJobs:
    @pytest.fixture(scope="class")
    @staticmethod
    def folder(tmp_path_factory):
        folder = tmp_path_factory.mktemp("record")
        released(visits(3), count(folder))
        return folder

    @pytest.mark.parametrize(
        "changed",
        [
            {"epsilon": 2.0},
            {"delta": 1e-6},
            {"keys": ["a"]},
            {"protect": "id"},
            {"max_keys_per_id": 1},
            {"window": "5s"},
            {"sketch": dps.KorSketch(seed=1)},
            {"end": 40},
            {"start": 10},
        ],
        ids=lambda changed: next(iter(changed)),
    )
    def test_other_settings_are_refused_by_name(self, folder, changed):
        pairs = timed(new_pipeline(), visits(3), FixedWindows(10))
        with pytest.raises(dps.PrivacyError, match=rf"\b{next(iter(changed))}\b"):
            pairs | count(folder, **changed)

    def test_a_later_range_gets_a_draw_of_its_own(self, folder):
        later = released(visits(6, [35]), count(folder, start=30, end=40, keys=["b", "a"]))
        assert counts(later) == {("a", 30): 6, ("b", 30): 0}
        assert stamps(later) == {None}


def test_ranges_that_share_a_sliding_window_are_refused(tmp_path):
    def step(start):
        return count(tmp_path, start=start, end=start + 30, window=SlidingWindows(20, 10))

    released(visits(3), step(0))
    with pytest.raises(dps.PrivacyError, match="shares no window"):
        released(visits(3), step(30))


def test_another_filter_is_refused_and_its_ids_are_not_shown(tmp_path):
    def counted(where):
        step = CountDistinct.FromRows(1.0, id="user", where=where, record=tmp_path)
        return values(lambda pipeline: pipeline | beam.Create([{"user": "ann"}]) | step)

    counted("user!=robot-one")
    with pytest.raises(dps.PrivacyError, match="where") as refusal:
        counted("user!=robot-two")
    assert "robot" not in str(refusal.value)


def test_two_releases_cannot_share_a_folder(tmp_path):
    pairs = timed(new_pipeline(), visits(3), FixedWindows(10))
    _ = pairs | "Visitors" >> count(tmp_path)
    with pytest.raises(dps.DpSketchError, match="folder of its own"):
        pairs | "Buyers" >> count(f"{tmp_path}/")


def test_a_worker_that_has_another_disk_draws_nothing(tmp_path):
    pipeline = new_pipeline()
    _ = timed(pipeline, visits(3), FixedWindows(10)) | count(tmp_path / "record")
    shutil.rmtree(tmp_path / "record")
    with pytest.raises(Exception, match="disk that the workers and the submitting machine share"):
        pipeline.run()


@pytest.mark.parametrize("folder", ["", "hdfs://host/draws"])
def test_a_folder_that_cannot_hold_a_record_is_refused(folder):
    with pytest.raises(dps.DpSketchError, match="Give"):
        timed(new_pipeline(), visits(1), FixedWindows(10)) | count(folder)


def test_a_new_run_may_show_a_finished_series_but_not_go_on_with_one(tmp_path):
    def shown(people):
        totals = RunningDistinct.PerKey(NO_NOISE, record=tmp_path, **LISTED)
        outputs = released(visits(people), totals, is_stream=True)
        return sorted((key, end, round(each.value)) for (key, each), (_, end), _ in outputs)

    expected = [(key, end, 5 * (key == "a")) for key in "ab" for end in (10, 20, 30)]
    assert shown(5) == shown(8) == expected
    # The first job is now one that ended before its last windows.
    max(tmp_path.glob("draws/*/windows/*.entry")).unlink()
    with pytest.raises(dps.PrivacyError, match="another run began the series"):
        shown(5)


def test_a_stream_s_second_run_goes_on_where_the_first_ended(tmp_path):
    released(visits(5), count(tmp_path), is_stream=True)
    for entry in sorted(tmp_path.glob("draws/*/windows/*.entry"))[1:]:
        entry.unlink()
    found = counts(released(visits(8), count(tmp_path), is_stream=True))
    assert [found["a", start] for start in (0, 10, 20)] == [5, 0, 8]


class TestRaces:
    @pytest.fixture
    def record(self, tmp_path):
        return Record.opened(Store(str(tmp_path)), {}, None, None)

    def test_the_loser_of_a_batch_shows_the_winner_s_draw(self, record):
        def overtaken():
            record.once("rows", lambda: [b"winner"])
            return [b"loser"]

        assert [drawn.data for drawn in record.once("rows", overtaken)] == [b"winner"]

    def test_streams_whose_watermarks_differ_agree_on_every_window(self, record):
        def close(name, after, through):
            proposed = [(time, name) for time in range(1, 10) if time <= through]
            closed = ClosedTime(record).close(after, through, proposed, None)
            return [(time, drawn.data) for time, drawn in closed]

        first, second = close(b"a", 0, 2), close(b"b", 0, 1) + close(b"b", 1, 5)
        first += close(b"a", 2, 3) + close(b"a", 3, 9)
        second += close(b"b", 5, 9)
        assert first == second == list(enumerate([b"a"] * 2 + [b"b"] * 3 + [b"a"] * 4, 1))

    def test_only_the_run_that_began_a_series_adds_to_it(self, record):
        list(ClosedTime(record).close(0, 2, [], "first"))
        with pytest.raises(dps.PrivacyError, match="another run"):
            list(ClosedTime(record).close(0, 3, [], "second"))

    def test_of_two_jobs_built_together_the_later_is_refused(self, record):
        other = dataclasses.replace(record, settings={"epsilon": 2})
        assert other.find_grant() is None
        record.grant()
        with pytest.raises(dps.PrivacyError, match="epsilon"):
            other.grant()
