"""Which runners and options need a record, and which refusals a record lifts. Nothing runs."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.spark_runner import SparkRunner
from apache_beam.transforms.window import FixedWindows

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.accounts.record import ClosedTime
from dpsketch_beam.transforms import BuildSketch, CountDistinct, ReleaseEstimates, RunningDistinct
from tests.beam_runs import Remote, stream
from tests.transforms.test_runner_kinds import job_server
from tests.transforms.test_savepoints import snapshot

SPAN = {"start": 0, "end": 30}
AT_LEAST_ONCE = [
    "--dataflow_service_options=streaming_mode_at_least_once",
    "--experiments=other,streaming_mode_at_least_once",
    "--checkpointing_interval=1000 --checkpointing_mode=AT_LEAST_ONCE",
]
REDOING = ["--checkpointing_interval=-1 --number_of_execution_retries=3", *AT_LEAST_ONCE]


def ids(flags="", runner=None, is_stream=True):
    pipeline = beam.Pipeline(runner or Remote(), PipelineOptions(flags.split()))
    source = stream() if is_stream else beam.Create(["ann"])
    return pipeline | source | beam.WindowInto(FixedWindows(10))


def count(record=None, **options):
    return CountDistinct.Globally(1.0, **SPAN, record=record, **options)


def test_spark_needs_a_record_or_a_temporary_folder(tmp_path):
    with pytest.raises(dps.PrivacyError, match=r"lost executor.*record=FOLDER.*--temp_location"):
        ids("", SparkRunner(), is_stream=False) | count()
    _ = ids("", SparkRunner(), is_stream=False) | count(tmp_path / "own")
    for _ in range(2):
        ids(f"--temp_location={tmp_path}/temp", SparkRunner(), is_stream=False) | count()
    assert len(list((tmp_path / "temp").iterdir())) == 2


@pytest.mark.parametrize("runner", ["PortableRunner", "DirectRunner"])
def test_spark_is_found_behind_a_job_server(runner):
    with job_server("spark_master") as spark, pytest.raises(dps.PrivacyError, match="record="):
        ids(spark, runner, is_stream=False) | count()


def test_a_stored_job_cannot_use_a_temporary_folder(tmp_path):
    flags = f"--temp_location={tmp_path} --output_executable_path=job.jar"
    with pytest.raises(dps.PrivacyError, match=r"all workers share\.$"):
        ids(flags, SparkRunner(), is_stream=False) | count()


@pytest.mark.parametrize("flags", REDOING)
def test_a_stream_that_is_redone_needs_a_record_only_to_draw(flags, tmp_path):
    with pytest.raises(dps.PrivacyError, match="record=FOLDER"):
        ids(flags) | count()
    sketches = ids(flags) | BuildSketch.Globally() | transforms.MergeSketches.Globally()
    _ = sketches | ReleaseEstimates(1.0, **SPAN, record=tmp_path)


@pytest.mark.parametrize("flags", [*REDOING, "--create_from_snapshot=snapshot"])
def test_a_record_does_not_save_a_running_total_from_that(flags, tmp_path):
    with pytest.raises(dps.PrivacyError, match="even with a record"):
        ids(flags) | RunningDistinct.Globally(1.0, **SPAN, record=tmp_path)


@pytest.mark.parametrize(
    "step",
    [
        lambda record: CountDistinct.PerKey(1.0, 1e-8, max_keys_per_id=1, record=record),
        lambda _: BuildSketch.Globally(dps.LinearKorSketch()),
        lambda _: transforms.BuildVectorSketch.Globally(),
        lambda record: ReleaseEstimates(1.0, **SPAN, sketch=dps.SjltSketch(), record=record),
    ],
)
def test_what_a_repeat_would_spoil_is_refused_at_least_once(step, tmp_path):
    with pytest.raises(dps.PrivacyError, match="element twice"):
        ids(AT_LEAST_ONCE[0]) | step(tmp_path)


def begin(step):
    """Leaves the record as a job would that has closed its first window."""
    pipeline = (ids() | step).pipeline
    dofns = (getattr(each.transform, "dofn", None) for each in _steps(pipeline._root_transform()))
    (record,) = (dofn._record for dofn in dofns if hasattr(dofn, "_record"))
    record.grant()
    list(ClosedTime(record).close(0, 10**7, [], None))


def _steps(applied):
    yield applied
    for part in applied.parts:
        yield from _steps(part)


class TestGoingBack:
    @pytest.fixture
    def from_old_savepoint(self, tmp_path):
        saved = snapshot(tmp_path / "saved", "ran-on")
        return f"--savepoint_path={saved} --flink_master=host:1 --checkpointing_interval=9"

    def test_an_old_savepoint_needs_a_record_that_has_begun(self, from_old_savepoint, tmp_path):
        step = count(tmp_path / "record")
        with pytest.raises(dps.PrivacyError, match="not taken by a plain"):
            (ids(from_old_savepoint) | step).pipeline.run(False)
        begin(step)
        pipeline = (ids(from_old_savepoint) | step).pipeline
        pipeline.run(False)
        assert pipeline.runner.submissions == 1

    def test_a_bound_on_windows_keeps_the_checks(self, from_old_savepoint, tmp_path):
        begin(step := count(tmp_path / "record", max_windows_per_id=1))
        with pytest.raises(dps.PrivacyError, match="not taken by a plain"):
            (ids(from_old_savepoint) | step).pipeline.run(False)

    def test_a_jar_may_hold_a_savepoint_only_with_a_record(self, from_old_savepoint, tmp_path):
        flags = f"{from_old_savepoint} --output_executable_path=job.jar"
        with pytest.raises(dps.PrivacyError, match="many times"):
            ids(flags) | count()
        begin(step := count(tmp_path / "record"))
        _ = ids(flags) | step

    def test_a_snapshot_needs_the_record_of_its_job(self, tmp_path):
        flags, step = f"--create_from_snapshot=s --temp_location={tmp_path}", count(tmp_path / "r")
        with pytest.raises(dps.PrivacyError, match="goes back in time"):
            ids(flags) | count()
        with pytest.raises(dps.PrivacyError, match="is empty"):
            ids(flags) | step
        begin(step)
        _ = ids(flags) | step


def test_a_misspelled_option_names_the_transform():
    with pytest.raises(TypeError, match=r"CountDistinct\.PerKey.*'recrod'"):
        CountDistinct.PerKey(1.0, recrod="draws")
