"""Every route gives the raw days that one process gives. Clusters are in tests/engines."""

import datetime
import shutil
import subprocess
import sys
import uuid
from decimal import Decimal
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.utils.timestamp import Timestamp

import dpsketch_beam as dps
from dpsketch_beam import events, transforms
from dpsketch_beam.cli import report_job
from dpsketch_beam.events.given_rows import GivenRows
from dpsketch_beam.reports import day_files
from dpsketch_beam.transforms.steps import report_stream
from tests import beam_runs
from tests.reports import routes
from tests.reports.routes import DAYS, batch_of, events_of, rows_of, seconds
from tests.reports.shop import HEAD, day, metric

pytestmark = pytest.mark.usefixtures("no_noise")
ON_BEAM = ("--", "--runner=FnApiRunner")
SMALL = HEAD + metric("Daily", "active", "1d", by=["country"])


def check_same_as_one_process(shop, new_shop):
    reference = new_shop("reference", routes.TEXT)
    assert routes.raw_days(shop) == routes.expected_days(shop, reference)
    assert [at["estimate"] for at in shop.rows()] == [at["estimate"] for at in reference.rows()]
    return reference


def test_files_on_a_runner(new_shop, monkeypatch):
    monkeypatch.setattr(day_files, "_FEWEST_SHARDED_PAIRS", 100)
    shop = routes.with_files(new_shop("shop", routes.TEXT)).night(DAYS - 1, *ON_BEAM)
    assert shop.err == check_same_as_one_process(shop, new_shop).err
    assert not list(shop.raw.glob("work/*"))


def test_rows_and_batches_in_batch(new_shop):
    shop = routes.with_pipelines(new_shop("shop", routes.TEXT))
    elements = [batch_of(events_of(0)), *rows_of(events_of(1) + events_of(3) + events_of(5))]
    assert routes.deliver(shop, elements, 0, DAYS) == [day(at) for at in range(DAYS)]
    check_same_as_one_process(shop.night(DAYS - 1), new_shop)


def streamed(shop, *steps, **options):
    step = routes.sketch(shop, **options)
    source = beam_runs.stream(*steps)
    outputs = beam_runs.run(lambda p: p | source | step, streaming=True)
    return sorted(each.value.day for each in outputs)


def test_a_stream(new_shop, monkeypatch):
    monkeypatch.setattr(report_stream, "_MOST_WAITING_BYTES", 0)
    shop = routes.with_pipelines(new_shop("shop", routes.TEXT))
    first, too_late = events_of(0), [("late", "NO", "web", 0)]
    days = streamed(
        shop,
        [(seconds(0), batch_of(first[:200])), (seconds(1), batch_of(events_of(1)))],
        seconds(1, hours=1) - 1,
        [(seconds(0), batch_of(first[100:]))],
        seconds(1, hours=1),
        [(seconds(0), batch_of(too_late)), (seconds(3), batch_of(events_of(3)))],
        seconds(DAYS, hours=1),
        [(seconds(DAYS), batch_of(events_of(DAYS)))],
        lateness=3600,
    )
    # The stream ends in the middle of the next day, which is therefore not delivered.
    assert days == [day(at) for at in range(DAYS)]
    check_same_as_one_process(shop.night(DAYS - 1), new_shop)


@pytest.mark.long
def test_a_stream_that_starts_again_leaves_delivered_days_alone(new_shop):
    shop = routes.with_pipelines(new_shop("shop", SMALL))
    routes.deliver(shop, rows_of([(1, "NO", "web", 0)]), 0, 1)
    shop.night(0)
    routes.deliver(shop, rows_of([(1, "NO", "web", 1)]), 1, 2)
    assert streamed(shop, end=3) == [day(2)]
    assert shop.night(2).counts("Daily", "NO") == [1, 1, 0]


@pytest.mark.long
def test_no_day_is_delivered_before_the_clock_has_passed_it(new_shop):
    shop = routes.with_pipelines(new_shop("shop", SMALL))
    shop.edit("end = 2025-01-11", 'renew = "12mo"')
    tomorrow = (datetime.datetime.now(datetime.UTC).date() - datetime.date(2025, 1, 1)).days + 1
    assert streamed(shop, seconds(tomorrow + 2), first=tomorrow, end=tomorrow + 1) == []
    with pytest.raises(dps.DpSketchError, match="is not over yet"):
        routes.deliver(shop, [], 0, tomorrow + 1)


def test_a_stream_does_not_resume_with_other_breakdowns(new_shop):
    shop = routes.with_pipelines(new_shop("shop", SMALL))

    class Saved:
        data = None

        def read(self):
            return self.data

    def holder():
        step, source = routes.sketch(shop), beam_runs.new_pipeline(True) | beam_runs.stream()
        return report_stream._HoldDays(step._courier(source, True), step._span, 0, False)

    saved = Saved()
    saved.data = report_stream.msgspec.msgpack.encode(holder()._read(saved))
    shop.edit("epsilon = 2.0", "epsilon = 3.0")
    assert str(holder()._read(saved).next_day) == day(0)
    shop.file.write_text(shop.file.read_text() + metric("Web", "active", "1d", where="device=web"))
    with pytest.raises(dps.DpSketchError, match="saved with another report file"):
        holder()._read(saved)


@pytest.mark.long
def test_yaml(new_shop):
    shop = routes.with_pipelines(new_shop("shop", SMALL))
    beam_runs.run_yaml(
        Create={"elements": rows_of([(1, "NO", "web", 0), (2, "NO", "web", 0)])},
        SketchForReport={"report": str(shop.file), "name": "web", "start": day(0), "end": day(2)},
    )
    assert shop.night(1).counts("Daily", "NO") == [2, 0]


def test_the_secret_is_in_no_job_graph(new_shop, monkeypatch):
    """Beam compresses what it pickles, so each DoFn is searched as the bytes of a plain pickle."""
    pickled, dumps = [], beam.internal.pickler.dumps

    def noting(value, *args, **kwargs):
        pickled.append(beam.internal.cloudpickle.cloudpickle.dumps(value))
        return dumps(value, *args, **kwargs)

    monkeypatch.setattr(beam.internal.pickler, "dumps", noting)
    shop = routes.with_files(new_shop("shop", routes.TEXT)).night(0, *ON_BEAM)
    shop.edit("[events]", '[events]\npipelines = ["web"]')
    routes.deliver(shop, rows_of(events_of(1)), 1, 2)
    pipeline = beam_runs.new_pipeline(streaming=True)
    _ = pipeline | beam_runs.stream() | routes.sketch(shop)
    pipeline.to_runner_api()
    state, graph = routes.standing(shop).state, b"".join(pickled)
    assert state.name.encode() in graph
    assert state.secret not in graph
    assert state.secret.hex().encode() not in graph


def test_a_worker_that_cannot_see_the_folder_fails(new_shop):
    shop = routes.with_pipelines(new_shop("shop", SMALL))
    pipeline = beam_runs.new_pipeline()
    _ = pipeline | beam.Create(rows_of(events_of(0))) | routes.sketch(shop, 0, 1)
    (shop.root / "out").rename(shop.root / "elsewhere")
    with pytest.raises(Exception, match="a worker finds no report in"):
        pipeline.run()
    assert not (shop.root / "out").exists()


@pytest.mark.long
def test_a_version_1_folder_goes_on_with_a_runner(new_shop):
    """Users 100 to 119 are stored for this day in Norway, hashed under the folder's own secret."""
    shop = new_shop("shop")
    shutil.copytree(Path(__file__).parents[1] / "fixtures/report-v1", shop.root, dirs_exist_ok=True)
    shop.write_day(3, [(id, "SE", "web", 3) for id in range(100, 120)])
    shop.night(3, *ON_BEAM)
    assert shop.counts("Daily", "NO")[3] + shop.counts("Daily", "SE")[3] == 20


def test_a_job_that_skips_files_releases_nothing(shop, monkeypatch):
    sketch = report_job.sketch_shares
    monkeypatch.setattr(report_job, "sketch_shares", lambda p, at, all: sketch(p, at, all[1:]))
    assert "ended before it had sketched all" in shop.night(1, *ON_BEAM, status=2).err
    assert not shop.results.exists()
    assert not list(shop.raw.glob("work/*"))


@pytest.mark.long
def test_a_file_that_changes_under_the_runner_is_read_again(shop, monkeypatch):
    run = report_job.run_to_end

    def change_first(pipeline):
        monkeypatch.setattr(report_job, "run_to_end", run)
        shop.write_day(0, [(1, "NO", "web", 0)])
        run(pipeline)

    monkeypatch.setattr(report_job, "run_to_end", change_first)
    assert shop.night(0, *ON_BEAM).counts("Total") == [1]


@pytest.mark.long
def test_a_night_of_deliveries_imports_no_beam(new_shop):
    shop = routes.with_pipelines(new_shop("shop", SMALL))
    routes.deliver(shop, [], 0, 1)
    code = (
        "import sys; from dpsketch_beam.cli.main import run\n"
        f"assert run(['report', {str(shop.file)!r}]) == 0 and 'apache_beam' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    assert len(shop.rows()) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "app"}, r'pipelines = \["web", "app"\]'),
        ({"lateness": -1}, "lateness must be"),
        ({"start": "2025-01-01T12:00"}, "start must be a date"),
        ({"end": day(0)}, "end must be after start"),
        ({"start": day(20), "end": day(21)}, "none of the report's days"),
        ({"end": None}, "a batch needs end"),
        ({}, "there is no field 'country'"),
    ],
)
def test_mistakes_are_refused_when_the_pipeline_is_built(new_shop, options, message):
    shop = routes.with_pipelines(new_shop("shop", SMALL))
    rows = beam_runs.new_pipeline() | beam.Create(["u"]) | beam.Map(lambda at: beam.Row(user=at))
    options = {"name": "web", "start": day(0), "end": day(1)} | options
    with pytest.raises(dps.DpSketchError, match=message):
        _ = rows | transforms.SketchForReport(shop.file, **options)


NOON = datetime.datetime(2025, 1, 1, 12)
COLUMNS = events.EventColumns("user", ("props.plan",), ("seen",))
OSLO = events.ReadOptions(timezone="Europe/Oslo")


def plain(batches):
    rows = (row for batch in batches for row in batch.to_pylist())
    return sorted(tuple(map(str, row.values())) for row in rows)


def test_each_value_is_read_as_in_a_file_whatever_the_others_are(tmp_path):
    users = [" ann ", "NULL", 7, 8.0, "9.0", Decimal("10.00"), b"raw", uuid.UUID(int=5), None]
    times = [NOON, NOON.replace(tzinfo=datetime.UTC), NOON.date(), "2025-01-01 12:00", 1735732800]
    props = [{"plan": True}, {"plan": 1.0}, '{"plan": " pro"}', {"plan": None}, '{"other": 1}']
    rows = [
        {"User": user, "seen": times[at % 5], "props": props[at % 5]}
        for at, user in enumerate(users)
    ]
    from_files, from_arrow, given = [], [], GivenRows(COLUMNS, OSLO)
    for at, row in enumerate(rows):
        pq.write_table(table := pa.Table.from_pylist([row]), path := tmp_path / f"{at}.parquet")
        (source,) = events.plan_reads([str(path)], COLUMNS, OSLO)
        from_files += events.read_events(source, COLUMNS, OSLO, events.ReadCounts())
        from_arrow += given.of_arrow(table)
    from_rows = given.of_values([given.values_of(row) for row in rows])
    assert plain(from_rows) == plain(from_arrow) == plain(from_files)
    assert len(plain(from_files)) == len(users) - 2


def test_beam_values_and_huge_ids():
    given = GivenRows(COLUMNS, OSLO)
    row = beam.Row(user=2**70, seen=Timestamp(1735732800), props=beam.Row(plan="pro"))
    assert plain(given.of_values([given.values_of(row)])) == [
        (str(2**70), "pro", "2025-01-01 12:00:00+00:00")
    ]


def test_rows_that_would_be_miscounted_are_refused():
    given = GivenRows(COLUMNS, OSLO)
    with pytest.raises(dps.DpSketchError, match="no field 'props"):
        given.values_of({"user": 1, "seen": NOON})
    with pytest.raises(dps.DpSketchError, match="no column 'props"):
        list(given.of_arrow(pa.table({"user": [1], "seen": [NOON]})))
    with pytest.raises(dps.DpSketchError, match="date-order"):
        list(given.of_values([[1, "pro", "13/04/2025"], [2, "pro", "03/04/2025"]]))
