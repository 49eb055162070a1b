"""Refuses a sink that would write estimates as rows of nulls."""

from typing import Any

import apache_beam as beam
from apache_beam.io.parquetio import WriteToParquet

from dpsketch_beam.errors import DpSketchError


class _Estimates(beam.PCollection[Any]):
    """WriteToParquet looks for each column's name in a (key, estimate) pair, and writes null."""

    def __or__(self, transform: Any) -> Any:
        if isinstance(getattr(transform, "transform", transform), WriteToParquet):  # With a label.
            raise DpSketchError(
                "WriteToParquet cannot read estimates, and would write nulls. Count with FromRows, "
                "whose rows it can write; or map each estimate to a dict first."
            )
        return super().__or__(transform)


def guarded(estimates: Any) -> Any:
    """Beam tells a transform nothing of what follows it, so its output has to look."""
    estimates.__class__ = _Estimates
    return estimates
