"""Decides whether a release needs a record, and opens the one that it is to use."""

import dataclasses
import os
import secrets
from collections.abc import Mapping
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions

from dpsketch_beam.accounts.record import ROWS, WINDOWS, Record
from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.labels import label_of
from dpsketch_beam.release.layout import layout_facts
from dpsketch_beam.release.request import Measure
from dpsketch_beam.tables.tally import warn_once
from dpsketch_beam.transforms.runners import kinds, redoing
from dpsketch_beam.transforms.runners.submission import before_each_run
from dpsketch_beam.transforms.steps import files
from dpsketch_beam.transforms.steps.bounds import needs_admissions
from dpsketch_beam.transforms.steps.gather import Job
from dpsketch_beam.wire.state import digest_of

RecordPath = str | os.PathLike[str]
_FOLDERS_IN_USE = "_dpsketch_records"


def remembers_across_windows(job: Job) -> bool:
    """Tells whether a stream keeps state about ids or noise, which a record cannot replace."""
    is_total = job.schedule.is_stream and job.plan.shape.measure is Measure.TOTAL
    return is_total or needs_admissions(job)


def with_record(
    job: Job, pipeline: beam.Pipeline, folder: RecordPath | None, columns: Mapping[str, Any]
) -> Job:
    """Refuses a runner that could show a second draw. `columns` says what the job reads."""
    is_stream = job.schedule.is_stream
    if job.feed.samples or not is_stream:
        redoing.check_exactly_once(pipeline, is_stream, "a batch, or a count with bounds,")
    redoing.check_repeats_are_harmless(pipeline, is_stream, job.plan.shape.template)
    if remembers_across_windows(job):
        redoing.check_state_is_kept(pipeline)
    if folder is None:
        if not (reason := redoing.why_work_is_redone(pipeline, is_stream)):
            return job
        folder = _temporary_folder(pipeline, reason)
    if not os.fspath(folder):
        raise DpSketchError("record is empty. Give a folder, or leave it out.")
    settings = {**_settings(job), **columns}
    span, windows = job.plan.listing.span, [each for each in job.plan.listed_windows() if each]
    hull = Window(min(windows).start, max(each.end for each in windows)) if windows else span
    record = Record.opened(files.store_at(os.fspath(folder)), settings, span, hull)
    _check_is_unshared(pipeline, record)
    drawn = record.find_grant() and record.journal(WINDOWS if is_stream else ROWS).last()
    if not drawn:
        _check_resumes_safely(pipeline, record)
    elif not is_stream:
        warn_once(
            f"the record {record.store.root} holds this release, drawn at {drawn.made_at}. The job "
            "shows those values, whatever its input."
        )
    return dataclasses.replace(job, record=record)


def _temporary_folder(pipeline: beam.Pipeline, reason: str) -> str:
    location = pipeline.options.view_as(GoogleCloudOptions).temp_location
    # A new folder knows nothing of an earlier job, and a stored job would share it between runs.
    is_enough = not redoing.resumes_another(pipeline) and not redoing.is_stored(pipeline)
    if not location or not is_enough:
        raise PrivacyError(
            f"{reason}, and could then show a second draw of the noise. Give the transform "
            "record=FOLDER, in a bucket or on a disk that all workers share"
            + (", or give the job a --temp_location there." if is_enough else ".")
        )
    return f"{location.rstrip('/')}/dpsketch-record-{secrets.token_hex(8)}"


def _check_is_unshared(pipeline: beam.Pipeline, record: Record) -> None:
    """Two counts with the same settings would each show the first one's values."""
    in_use = vars(pipeline).setdefault(_FOLDERS_IN_USE, set())
    if record.store.root in in_use:
        raise DpSketchError(
            f"two releases of this pipeline have the record {record.store.root}. Give each a "
            "folder of its own."
        )
    in_use.add(record.store.root)


def _check_resumes_safely(pipeline: beam.Pipeline, record: Record) -> None:
    """An empty record does not know what the job that was saved went on to release."""
    if redoing.starts_from_snapshot(pipeline):
        raise PrivacyError(
            f"the record {record.store.root} is empty, so a job from a snapshot could show a "
            "second draw of the noise. Give the record of the job that the snapshot is of."
        )
    if savepoint := kinds.savepoint_of(pipeline):
        before_each_run(pipeline, "savepoint", savepoint.claim)


def _settings(job: Job) -> dict[str, Any]:
    """These are stored, so their names and spellings must stay. They follow the options' names."""
    request, shape, keys = job.plan.request, job.plan.shape, job.plan.listing.keys
    return {
        "input": ("a stream of " if shape.is_stream else "a batch of ")
        + ("ids" if shape.has_ids else "sketches")
        + " with keys" * shape.keyed,
        "output": shape.measure.name.lower(),
        "epsilon": request.allowance.epsilon,
        "delta": request.allowance.delta,
        "budget": request.budget and request.budget.fraction,
        "protect": request.protect,
        "noise": request.noise,
        "keys": keys and digest_of(sorted(label_of(key).hex() for key in keys)).hex(),
        "key": shape.key_columns,
        "rollup": shape.rollup,
        "window": layout_facts(shape.layout),
        "allowed_lateness": job.schedule.lateness / 10**6,
        "max_keys_per_id": request.max_keys_per_id,
        "max_windows_per_id": request.max_windows_per_id,
        "assume_keys_per_id": request.assume_keys_per_id,
        "max_releases": shape.releases,
        "sketch": [type(shape.template).__name__, shape.template.parameters],
        **shape.publishing,
    }
