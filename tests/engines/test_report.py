"""On each engine, a report gets the raw days that one process gives, bit for bit."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from engines.flink import start_cluster, start_flink
from engines.prism import start_prism
from engines.scripted import scripted
from engines.spark import start_spark
from tests.engines.observed import SEEN, STOPS_A_LIVE_JOB, keep, wait_until
from tests.reports import routes
from tests.reports.routes import DAYS, batch_of, events_of, rows_of, seconds
from tests.reports.shop import Shop, day, metric

pytestmark = [pytest.mark.engine, STOPS_A_LIVE_JOB]


@pytest.fixture
def shop(tmp_path, capsys):
    SEEN.clear()
    return Shop(tmp_path / "shop", capsys, routes.TEXT)


@pytest.fixture
def check(shop, tmp_path, capsys):
    def same_as_one_process():
        reference = Shop(tmp_path / "reference", capsys, routes.TEXT)
        assert routes.raw_days(shop) == routes.expected_days(shop, reference)

    return same_as_one_process


class TestBatch:
    @pytest.fixture(scope="class", params=[start_flink, start_spark], ids=["flink", "spark"])
    @staticmethod
    def arguments(request):
        with request.param() as engine:
            yield engine.pipeline_args()

    def test_files(self, arguments, shop, check):
        routes.with_files(shop).night(DAYS - 1, "--", *arguments)
        assert shop.err.startswith("Read 900 events")
        check()

    def test_rows_and_batches(self, arguments, shop, check):
        elements = [batch_of(events_of(0)), *rows_of(events_of(1) + events_of(3))]
        with beam.Pipeline(options=PipelineOptions(arguments)) as pipeline:
            step = routes.sketch(routes.with_pipelines(shop), 0, DAYS)
            _ = pipeline | beam.Create(elements) | step
        shop.night(DAYS - 1)
        check()


def has_delivered(count):
    return lambda: len({each.value.day for each in SEEN["delivered"]}) >= count


def start_stream(shop, arguments, then=lambda delivered: delivered, may_go_on=lambda: True):
    """The second day is open when the first is delivered. The stream ends within a fifth day."""
    second, too_late = events_of(1), [("late", "NO", "web", 0)]
    pipeline = beam.Pipeline(options=PipelineOptions(arguments))
    events = scripted(
        pipeline,
        [(seconds(0), batch_of(events_of(0))), (seconds(1), batch_of(second[:200]))],
        seconds(1, hours=2),
        has_delivered(1),
        may_go_on,
        [(seconds(1, 12), row) for row in rows_of(second[150:] + too_late)],
        [(seconds(3), batch_of(events_of(3) + events_of(DAYS)))],
        seconds(DAYS, hours=2),
        has_delivered(DAYS),
    )
    step = routes.sketch(shop, lateness=3600)
    then(keep(events | step, "delivered"))
    return pipeline.run()


def check_stream(shop, check):
    assert sorted({each.value.day for each in SEEN["delivered"]}) == list(map(day, range(DAYS)))
    assert f"has not delivered {day(DAYS)}" in shop.command().err
    check()


def test_a_stream_on_flink_that_fails_and_is_then_drained(shop, check):
    with start_flink() as flink:
        arguments = flink.pipeline_args(streaming=True, restarts=3)
        arguments.append("--shutdown_sources_after_idle_ms=1000")
        job = start_stream(
            routes.with_pipelines(shop), arguments, lambda days: days | beam.Map(fail_first)
        )
        wait_until(lambda: job.state == "DONE", "the stream has ended", job)
    assert SEEN["failed"]
    check_stream(shop, check)


def fail_first(_):
    if not SEEN["failed"]:
        SEEN["failed"].append(True)
        raise RuntimeError("the test asked for this failure")


def test_a_stream_resumes_from_a_savepoint_only_with_the_same_breakdowns(shop, check, tmp_path):
    text = routes.with_pipelines(shop).file.read_text()
    with start_flink() as flink, start_cluster() as cluster:
        arguments = [*flink.pipeline_args(streaming=True), f"--flink_master={cluster.address}"]
        job = start_stream(shop, arguments, may_go_on=lambda: SEEN["resumed"])
        wait_until(has_delivered(1), "the first day is delivered", job)
        arguments.append(f"--savepoint_path={cluster.stop_with_savepoint(tmp_path / 'saved')}")
        SEEN["resumed"].append(True)
        shop.file.write_text(text + metric("Web", "active", "1d", where="device=web"))
        with pytest.raises(RuntimeError, match="saved with another report file"):
            start_stream(shop, arguments).wait_until_finish()
        shop.file.write_text(text)
        wait_until(has_delivered(DAYS), "all is delivered", start_stream(shop, arguments))
    check_stream(shop, check)


def test_a_stream_on_prism(shop, check):
    with start_prism() as prism:
        job = start_stream(routes.with_pipelines(shop), [*prism.pipeline_args(), "--streaming"])
        job.wait_until_finish()
        counters = job.metrics().query()["counters"]
    assert any(at.key.metric.name == "dropped_late_sketches" and at.result for at in counters)
    check_stream(shop, check)
