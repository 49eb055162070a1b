"""Refuses a sink that would write estimates as rows of nulls.

WriteToParquet looks for each column's name in a (key, estimate) pair, and writes null.
"""

import functools
from typing import Any

import apache_beam as beam
from apache_beam.io.parquetio import WriteToParquet
from apache_beam.typehints import typehints

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.sketches.estimate import Estimate

_MARK, _CHECKED = "_dpsketch_guarded", "_dpsketch_checked"


def guarded(estimates: Any) -> Any:
    """Beam tells a transform nothing of what follows it, so the pipeline has to look."""
    pipeline = estimates.pipeline
    if not hasattr(pipeline, _MARK):
        pipeline.apply = functools.partial(_apply, pipeline.apply)
        setattr(pipeline, _MARK, True)
    setattr(estimates, _MARK, True)
    return estimates


def _apply(apply: Any, transform: Any, pvalueish: Any = None, label: str | None = None) -> Any:
    is_sink = isinstance(transform, WriteToParquet) and isinstance(pvalueish, beam.PCollection)
    if is_sink and not hasattr(pvalueish, _CHECKED):  # Beam calls again once it has set a label.
        if hasattr(pvalueish, _MARK):
            raise _nulls_error()
        # Only the running job shows what the steps in between have made of the estimates.
        if _may_be_pairs(pvalueish.element_type) and _follows_estimates(pvalueish):
            check = beam.Map(_unless_estimate).with_output_types(pvalueish.element_type or Any)
            pvalueish = apply(check, pvalueish, f"Check{label or transform.label}")
            setattr(pvalueish, _CHECKED, True)
    return apply(transform, pvalueish, label)


def _may_be_pairs(kind: Any) -> bool:
    return kind is None or typehints.is_consistent_with(kind, typehints.Tuple[Any, ...])


def _follows_estimates(pcoll: Any) -> bool:
    pending, seen = [pcoll], set()
    while pending:
        if hasattr(each := pending.pop(), _MARK):
            return True
        if id(each) not in seen and getattr(each, "producer", None):
            seen.add(id(each))
            pending += each.producer.inputs
    return False


def _unless_estimate(row: Any) -> Any:
    if any(isinstance(each, Estimate) for each in (row if isinstance(row, tuple) else [row])):
        raise _nulls_error()
    return row


def _nulls_error() -> DpSketchError:
    return DpSketchError(
        "WriteToParquet cannot read estimates, and would write nulls. Count with FromRows, "
        "whose rows it can write; or map each estimate to a dict first."
    )
