"""Makes drawn noise durable before anything can show it."""

from typing import Any

import apache_beam as beam
from apache_beam.portability import common_urns


class _Pass(beam.DoFn):
    def process(self, element: Any) -> Any:
        yield element


class _AfterStableInput(beam.ParDo):
    """Java's RequiresStableInput, for which the Python SDK has no decorator."""

    def to_runner_api_parameter(self, context: Any, **extra: Any) -> Any:
        urn, payload = super().to_runner_api_parameter(context, **extra)
        payload.requires_stable_input = True
        context.add_requirement(common_urns.requirements.REQUIRES_STABLE_INPUT.urn)
        return urn, payload


def checkpointed(drawn: Any) -> Any:
    """Most runners retry from the last shuffle. Flink replays from its last checkpoint, through
    shuffles, so there the values also wait for a checkpoint. Prism refuses that request."""
    shuffled = drawn | "Checkpoint" >> beam.Reshuffle()
    settings = drawn.pipeline.options.get_all_options(retain_unknown_options=True)
    if int(settings.get("checkpointing_interval") or 0) <= 0:
        return shuffled
    return shuffled | "AwaitCheckpoint" >> _AfterStableInput(_Pass())
