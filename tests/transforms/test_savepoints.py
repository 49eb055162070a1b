"""A job resumes only from the last thing that was saved, and once. No Flink runs here."""

import contextlib
import http.server
import json
import shutil
import threading
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows

from dpsketch_beam import PrivacyError
from dpsketch_beam.transforms import BuildSketch, CountDistinct
from tests.beam_runs import Remote, stream

# The last 1,000 bytes of what Flink 1.20 wrote for each kind of snapshot.
ENDINGS = Path(__file__).parents[1] / "fixtures" / "flink"
JOB = "0123456789abcdef" * 2


def snapshot(folder, kind):
    folder.mkdir(parents=True)
    (folder / "_metadata").write_bytes(bytes(10_000) + (ENDINGS / kind).read_bytes())
    return folder


@contextlib.contextmanager
def cluster_with(jobs, last_savepoint=None):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state = jobs.get(self.path.split("/")[2])
            self.send_response({None: 404, "failing over": 503}.get(state, 200))
            self.end_headers()
            is_list = self.path.endswith("/checkpoints")
            page = {"latest": {"savepoint": last_savepoint}} if is_list else {"state": state}
            self.wfile.write(json.dumps(page).encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def counts(events):
    for name in "ab":
        _ = events | name >> CountDistinct.Globally(1.0, start=0, end=10)


def built(path, master, steps=counts):
    flags = [f"--savepoint_path={path}", f"--flink_master={master}", "--checkpointing_interval=9"]
    pipeline = beam.Pipeline(Remote(), PipelineOptions(flags))
    steps(pipeline | stream() | beam.WindowInto(FixedWindows(10)))
    return pipeline


def resume(path, jobs=None, steps=counts, last_savepoint=None):
    with cluster_with(jobs or {}, last_savepoint) as master:
        pipeline = built(path, master, steps)
        try:
            pipeline.run(False)
        except PrivacyError:
            assert pipeline.runner.submissions == 0
            raise
    assert pipeline.runner.submissions == 1


@pytest.mark.parametrize("spelling", ["{}/", "file:{}", "file://{}/_metadata"])
def test_a_stopped_job_is_resumed_once_under_any_spelling(tmp_path, spelling):
    saved = snapshot(tmp_path / "saved", "stopped")
    with cluster_with({}) as master:
        built(saved, master)  # A pipeline that is never run uses nothing up.
    resume(spelling.format(saved))
    with pytest.raises(PrivacyError, match="already resumed") as refusal:
        resume(saved)
    Path(str(refusal.value).rpartition("delete ")[2].removesuffix(".")).unlink()
    resume(saved)


def test_a_savepoint_in_a_bucket_is_resumed_once(s3_bucket):
    saved = s3_bucket.put("saved/_metadata", (ENDINGS / "stopped").read_bytes())
    resume(saved.replace("s3:", "s3a:"))
    with pytest.raises(PrivacyError, match="already resumed"):
        resume(saved)


def test_a_savepoint_of_a_job_that_ran_on_is_refused(tmp_path):
    with pytest.raises(PrivacyError, match="not taken by a plain"):
        resume(snapshot(tmp_path / "saved", "ran-on"))


@pytest.mark.parametrize("content", [b"", b"Suspend Savepoint"])
def test_metadata_that_does_not_say_how_it_was_taken_is_refused(tmp_path, content):
    (tmp_path / "_metadata").write_bytes(content)
    with pytest.raises(PrivacyError, match="not taken by a plain"):
        resume(tmp_path)


@pytest.mark.parametrize("path", ["{}/absent", "unknown://saved"])
def test_a_savepoint_out_of_reach_is_refused(tmp_path, path):
    with pytest.raises(PrivacyError, match="read and write that folder"):
        resume(path.format(tmp_path))


@pytest.mark.filterwarnings("ignore:Possible nested set")  # From Beam's own globs.
@pytest.mark.parametrize("jobs", [{}, {JOB: "FAILED"}], ids=["forgotten", "failed"])
def test_only_the_newest_checkpoint_of_an_ended_job_will_do(tmp_path, jobs):
    folder = tmp_path / "[not a glob]" / JOB
    old, newest = (snapshot(folder / f"chk-{number}", "checkpoint") for number in (9, 10))
    (folder / "chk-11").mkdir()  # It was never completed.
    with pytest.raises(PrivacyError, match=r"There is chk-10\."):
        resume(old, jobs)
    for state in ("RUNNING", "FINISHED"):
        with pytest.raises(PrivacyError, match=f"is {state}"):
            resume(newest, {JOB: state})
    with pytest.raises(PrivacyError, match="did not say"):
        resume(newest, {JOB: "failing over"})
    with pytest.raises(PrivacyError, match="outside its job's folder"):
        resume(snapshot(tmp_path / "copy", "checkpoint"), jobs)
    resume(newest, jobs)
    with pytest.raises(PrivacyError, match="already resumed"):
        resume(newest, jobs)
    shutil.rmtree(newest)
    with pytest.raises(PrivacyError, match="already resumed"):
        resume(old, jobs)


def test_a_job_that_failed_while_stopping_resumes_from_its_savepoint(tmp_path):
    newest, failed = snapshot(tmp_path / JOB / "chk-9", "checkpoint"), {JOB: "FAILED"}
    stop = {"id": 10, "checkpoint_type": "SYNC_SAVEPOINT", "external_path": "file:/saved"}
    with pytest.raises(PrivacyError, match="Resume from file:/saved"):
        resume(newest, failed, last_savepoint=stop)
    # A savepoint in passing lets nothing out.
    resume(newest, failed, last_savepoint=stop | {"checkpoint_type": "SAVEPOINT"})


def test_a_job_that_draws_no_noise_resumes_from_anything(tmp_path):
    resume(snapshot(tmp_path / "saved", "ran-on"), steps=lambda ids: ids | BuildSketch.Globally())
