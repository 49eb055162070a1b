"""Released estimates as rows with a Beam schema, and back."""

import contextlib
import dataclasses
import keyword
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.typehints import typehints
from apache_beam.typehints.row_type import RowTypeConstraint

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.release.groups import NO_KEY, Group, given_keys
from dpsketch_beam.sketches.estimate import Z_95, Estimate
from dpsketch_beam.storage.result_columns import WINDOW
from dpsketch_beam.storage.results import (
    FLAT_FIELDS,
    ROLLED_UP,
    RowLabels,
    check_key_names,
    time_text,
)
from dpsketch_beam.tables.python_cells import cell_text
from dpsketch_beam.transforms.steps.lineage import marked, release_of
from dpsketch_beam.transforms.steps.pooling import split_key
from dpsketch_beam.transforms.steps.windows import bounds_of, layout_in

_KEPT_TYPES: dict[type, tuple[type, ...]] = {
    bool: (bool, np.bool_),
    int: (int, np.integer),
    float: (float, np.floating),
}


@dataclasses.dataclass(frozen=True)
class KeyField:
    """A key is text in the pipeline. It gets its type back if the input's schema states one."""

    name: str
    kind: type
    is_declared_text: bool

    @classmethod
    def all_of(cls, names: Iterable[str], hints: Mapping[str, Any]) -> tuple["KeyField", ...]:
        check_key_names(names)
        for name in names:
            if not name.isidentifier() or name.startswith("_") or keyword.iskeyword(name):
                raise DpSketchError(f"a Beam schema cannot have a field {name!r}. Rename the key.")
        declared = {name: _plain(hints.get(name, Any)) for name in names}
        return tuple(cls(name, _kind_of(hint), hint is str) for name, hint in declared.items())

    def check_listed(self, key: Any) -> None:
        """YAML reads NO as false and 010 as 8, and the count of either would be zero."""
        if self.is_declared_text and not isinstance(key, str | None):
            raise DpSketchError(
                f"the field {self.name!r} is text, and keys lists {key!r}. Put each key in quotes."
            )
        self.value(cell_text(key))

    def value(self, text: str | None) -> Any:
        if text is None or self.kind is str:
            return text
        with contextlib.suppress(ValueError):
            if cell_text(value := text == "true" if self.kind is bool else self.kind(text)) == text:
                return value
        raise DpSketchError(
            f"the field {self.name!r} is declared as {self.kind.__name__}, and a key is not one. "
            "Give both one type."
        )


def listed_cells(keys: Any, names: tuple[str, ...]) -> list[tuple[Any, ...]]:
    """Gives the value in each field of each key that the option `keys` lists."""
    given = given_keys(keys, names) if keys is not None and names else []
    return list(map(RowLabels(key_columns=names).key_cells, given))


def keys_as_text(listed: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Spells the keys from `listed_cells` as the rows' keys are spelled."""
    return [tuple(map(cell_text, key)) if len(key) > 1 else cell_text(key[0]) for key in listed]


def as_rows(released: Any, keys: tuple[KeyField, ...]) -> Any:
    """Windows are ISO 8601 text, since Beam cannot write a schema's timestamps to Parquet."""
    release = release_of(released)
    labels = release.labels
    if release.is_recorded:
        labels = dataclasses.replace(labels, marks=(*labels.marks, "recorded_at"))
    # Beam takes `int | None` for a type that it must pickle.
    fields: dict[str, Any] = {key.name: typing.Optional[key.kind] for key in keys}  # noqa: UP045
    fields |= {ROLLED_UP: int} if labels.rollup else {}
    if labels.covered or layout_in(released.windowing.windowfn):
        fields |= dict.fromkeys(WINDOW, str)
    for name, kind in labels.flat_fields().items():
        is_nullable = name in ("unclamped", "recorded_at")
        fields[name] = typing.Optional[kind] if is_nullable else kind  # noqa: UP045
    schema = RowTypeConstraint.from_fields(list(fields.items()))
    rows = released | "ToRows" >> beam.Map(_row, keys, labels).with_output_types(schema)
    return marked(rows, release)


def is_result_row(element: Any) -> bool:
    return all(hasattr(element, name) for name in FLAT_FIELDS)


def key_and_estimate(row: Any, labels: RowLabels) -> tuple[Any, Estimate]:
    """Reads back a row from `as_rows`, which may have passed steps of the user's own."""
    names = labels.key_columns
    if names is None or not all(
        hasattr(row, name) for name in names + (ROLLED_UP,) * labels.rollup
    ):
        raise DpSketchError(
            "these rows' keys cannot be told. Write each count's rows by themselves, with all of "
            "their fields."
        )
    kept = names[: len(names) - (getattr(row, ROLLED_UP) if labels.rollup else 0)]
    cells = tuple(cell_text(getattr(row, name)) for name in kept)
    key = cells if len(names) > 1 or labels.rollup else next(iter(cells), NO_KEY)
    guarantee = Guarantee(row.epsilon, row.delta, row.unit, row.guarantee)
    error = (row.high - row.low) / (2 * Z_95)
    recorded_at, unclamped = (
        None if name in names else getattr(row, name, None) for name in ("recorded_at", "unclamped")
    )
    return key, Estimate(row.estimate, row.low, row.high, error, guarantee, recorded_at, unclamped)


def _row(
    element: Any, keys: tuple[KeyField, ...], labels: RowLabels, held: Any = beam.DoFn.WindowParam
) -> Any:
    key, estimate = split_key(element)
    rows, cells = labels.rows([(Group(key, bounds_of(held)), estimate)]), labels.key_cells(key)
    values: dict[str, Any] = dict.fromkeys(each.name for each in keys)
    values |= {each.name: each.value(text) for each, text in zip(keys, cells, strict=False)}
    if labels.rollup:
        values[ROLLED_UP] = len(keys) - len(cells)
    if window := rows.covered_windows().values[0]:
        values |= zip(WINDOW, (time_text(edge, labels.timezone) for edge in window), strict=True)
    return beam.Row(**values, **{name: column.values[0] for name, column in rows.flat().items()})


def _plain(hint: Any) -> Any:
    if isinstance(hint, types.UnionType):  # Older Beam does not read `int | None`.
        hint = typehints.Union[typing.get_args(hint)]
    is_nullable = typehints.is_nullable(hint := typehints.normalize(hint))
    return typehints.get_concrete_type_from_nullable(hint) if is_nullable else hint


def _kind_of(hint: Any) -> type:
    kinds = _KEPT_TYPES.items() if type(hint) is type else ()
    return next((kind for kind, bases in kinds if issubclass(hint, bases)), str)
