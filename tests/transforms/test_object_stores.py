"""Beam's sinks and readers on a versioned S3 bucket, and on a file system that is neither."""

import io
import json

import apache_beam as beam
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.io.localfilesystem import LocalFileSystem
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.storage.object_stores import S3Store
from dpsketch_beam.transforms.steps import files
from tests.beam_runs import NO_NOISE, counts, run, stream


def write(path, data):
    with files.whole_file(path, replace=False) as file:
        file.write(data)


def test_a_second_run_leaves_no_second_draw_in_any_version(s3_bucket):
    count = {"keys": ["a"], "start": 0, "end": 10, "max_keys_per_id": None}
    for _ in range(2):
        steps = (
            beam.WindowInto(FixedWindows(10))
            | transforms.CountDistinct.PerKey(0.01, **count)
            | transforms.WriteEstimates(f"{s3_bucket.url}/out")
        )
        run(lambda p, steps=steps: p | stream([(1, ("a", 1))]) | steps, streaming=True)
    (name,) = s3_bucket.ever_written()
    assert name == "out/19700101T000000Z-19700101T000010Z.jsonl"
    assert json.loads(s3_bucket.get(name))["key"] == "a"


def test_of_two_writers_at_once_the_first_stays(s3_bucket, monkeypatch):
    monkeypatch.setattr(S3Store, "find", lambda *_: None)  # Each looked before either wrote.
    write(f"{s3_bucket.url}/f", b"first")
    write(f"{s3_bucket.url}/f", b"second")
    assert (s3_bucket.ever_written(), s3_bucket.get("f")) == (["f"], b"first")


def test_a_result_with_every_group_withheld_is_an_empty_file(s3_bucket):
    count = transforms.CountDistinct.PerKey(1.0, 1e-12, max_keys_per_id=None)
    sink = transforms.WriteEstimates(f"{s3_bucket.url}/none.jsonl")
    run(lambda p: p | beam.Create([("a", 1)]) | count | sink)
    assert (s3_bucket.ever_written(), s3_bucket.get("none.jsonl")) == (["none.jsonl"], b"")


def test_sketches_are_read_back_past_a_folder_marker(s3_bucket):
    s3_bucket.put("raw/")
    store = transforms.BuildSketch.PerKey() | transforms.WriteSketches(f"{s3_bucket.url}/raw/a")
    run(lambda p: p | beam.Create([("a", id) for id in range(5)]) | store)
    read = transforms.ReadSketches(f"{s3_bucket.url}/raw/*")
    release = transforms.ReleaseEstimates(NO_NOISE, keys=["a"])
    assert counts(run(lambda p: p | read | release)) == {("a", None): 5}
    with pytest.raises(dps.DpSketchError, match=r"s3://absent/\*"):
        run(lambda p: p | transforms.ReadSketches("s3://absent/*"))


def test_beam_s_own_s3_options_are_honoured(s3_bucket, point_s3_at, dead_endpoint, monkeypatch):
    point_s3_at(dead_endpoint)
    monkeypatch.setattr(FileSystems, "_pipeline_options", PipelineOptions(s3_bucket.beam_options))
    write(f"{s3_bucket.url}/f", b"here")
    assert s3_bucket.get("f") == b"here"


class _Memory(LocalFileSystem):
    held, created = {}, []

    @classmethod
    def scheme(cls):
        return "memory"

    def split(self, path):
        return path.rsplit("/", 1)

    def create(self, path, *_, **__):
        self.created.append(path)
        file = self.held[path] = io.BytesIO()
        file.close = lambda: None
        return file

    def exists(self, path):
        return path in self.held

    def rename(self, sources, targets):
        self.held[targets[0]] = self.held.pop(sources[0])


def test_another_file_system_is_never_sent_a_second_draw():
    write("memory://out/f", b"first")
    write("memory://out/f", b"second")
    held = {path: file.getvalue() for path, file in _Memory.held.items()}
    assert (held, len(_Memory.created)) == ({"memory://out/f": b"first"}, 1)
