"""The `[[metric]]` tables of a report file. Wrong combinations are refused by the field's name."""

import dataclasses
import math
import unicodedata
from collections.abc import Mapping, Sequence

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.metrics.cohorts import MAX_PERIODS
from dpsketch_beam.metrics.kinds import KINDS
from dpsketch_beam.metrics.metric import Metric
from dpsketch_beam.privacy.parameters import check_integer, check_positive
from dpsketch_beam.release.groups import MAX_PUBLIC_GROUPS
from dpsketch_beam.reports.fields import Fields, Homes, choice_among, naming
from dpsketch_beam.tables.filters import parse_filters

MAX_METRICS = 100
_OF_COUNTS = ("window", "by", "rollup", "share", "where")
_OF_SOME = tuple(dict.fromkeys(field for kind in KINDS.values() for field in kind.fields))
METRIC_FIELDS = ("name", "count", *_OF_COUNTS, *_OF_SOME)
_DIVISIBLE = ("active", "new", "total", "retained")
_USUAL_PERIODS = 12

_Keys = Mapping[str, Sequence[str]]


def read_metrics(top: Fields, homes: Homes, keys: _Keys, may_threshold: bool) -> tuple[Metric, ...]:
    """`may_threshold` says whether the report has all that keys without a list need."""
    tables = top.value("metric")
    is_list = isinstance(tables, list) and all(isinstance(each, dict) for each in tables)
    if not is_list or not 0 < len(tables) <= MAX_METRICS:
        raise DpSketchError(
            f"metric must be given 1 to {MAX_METRICS} times. Start each with the line [[metric]], "
            "and give it a name, a count and a window."
        )
    metrics: dict[str, Metric] = {}
    for place, table in enumerate(tables, 1):
        given = table.get("name")
        fields = Fields(table, f'metric "{given}": ' if given else f"metric {place}: ")
        fields.allow_only(METRIC_FIELDS, homes)
        metric = _metric(fields)
        _check_keys(metric, keys, may_threshold)
        metric = dataclasses.replace(metric, is_listed=all(each in keys for each in metric.by))
        if metrics.setdefault(metric.name, metric) is not metric:
            raise DpSketchError(f"{metric.field('name')} is used twice. Rename one of them.")
    return tuple(_as_ratio(each, metrics) if each.of else each for each in metrics.values())


def _metric(fields: Fields) -> Metric:
    name = _name(fields, "name")
    fields.text("count", "active")
    count = fields.choice("count", list(KINDS)) or ""
    own = KINDS[count].fields
    if "of" in own:
        for field in (each for each in (*_OF_COUNTS, *_OF_SOME) if each in fields):
            if field not in own:
                raise DpSketchError(
                    f"{fields.name(field)} does not go with a ratio, which takes all from its two "
                    "metrics and spends nothing. Leave it out."
                )
        return Metric(name, count, share=0.0, of=_name(fields, "of"), to=_name(fields, "to"))

    window = fields.period("window")
    every = fields.period("every") if "every" in fields else window
    for field in (each for each in _OF_SOME if each in fields and each not in own):
        if field != "every" or every != window:
            kinds = " and ".join(word for word, kind in KINDS.items() if field in kind.fields)
            raise DpSketchError(
                f"{fields.name(field)} is for {kinds} counts, and this one is {count}. "
                "Leave it out."
            )
    by, periods = fields.texts("by"), fields.value("periods")
    if len(set(by)) < len(by):
        raise DpSketchError(f"{fields.name('by')} names a column twice. Name each once.")
    if fields.flag("rollup") and not by:
        raise DpSketchError(f"{fields.name('rollup')} adds subtotals over by. Give by as well.")
    if "periods" in own:
        periods = _USUAL_PERIODS if periods is None else periods
        periods = check_integer(periods, fields.name("periods"), 1, MAX_PERIODS)
    where, among = _filters(fields, "where"), _filters(fields, "among")
    if among and among == where and count == "active":
        raise DpSketchError(f"{fields.name('among')} is the same as where. Leave one of them out.")
    return Metric(
        name,
        count,
        window,
        None if every == window else every,
        by,
        fields.flag("rollup"),
        check_positive(fields.value("share"), fields.name("share")) if "share" in fields else 1.0,
        where,
        among,
        periods,
    )


def _name(fields: Fields, field: str) -> str:
    """A name has one spelling, since released rows are known by it and editors differ."""
    return " ".join(unicodedata.normalize("NFC", fields.text(field, "Daily active")).split())


def _filters(fields: Fields, field: str) -> tuple[str, ...]:
    texts = fields.texts(field)
    with naming(fields.name(field)):
        try:
            return tuple(sorted(set(map(str, parse_filters(texts)))))
        except DpSketchError as error:
            raise DpSketchError(str(error).replace("--where", field)) from None


def _check_keys(metric: Metric, keys: _Keys, may_threshold: bool) -> None:
    takes_threshold = metric.count == "active" and not metric.among
    for column in (each for each in metric.by if each not in keys):
        if not (takes_threshold and may_threshold):
            others = f" {choice_among(column, list(keys))}" if keys else ""
            raise DpSketchError(
                f"{metric.field('by')} names {column!r}, which is not among the keys. List its "
                f'values under [keys], as {column} = ["a", "b"].{others} Keys can go unlisted only '
                "in an active count with no among, and with privacy.delta and either "
                "privacy.max_keys_per_id or privacy.assume_keys_per_id."
            )
    if math.prod(len(keys.get(column, "?")) for column in metric.by) > MAX_PUBLIC_GROUPS:
        raise DpSketchError(
            f"{metric.field('by')} makes over {MAX_PUBLIC_GROUPS:,} combinations. Narrow the keys."
        )


def _as_ratio(ratio: Metric, metrics: Mapping[str, Metric]) -> Metric:
    """A ratio has the windows and keys of the metric above its line."""
    sides = []
    for field, name in (("of", ratio.of or ""), ("to", ratio.to or "")):
        if (side := metrics.get(name)) is None:
            mend = choice_among(name, [each for each in metrics if each != ratio.name])
            raise DpSketchError(f"{ratio.field(field)} names {name!r}, which is no metric. {mend}")
        if side.count not in _DIVISIBLE or not side.is_listed:
            raise DpSketchError(
                f"{ratio.field(field)} names {name!r}, which does not have one row for each listed "
                f"key and window. Name a metric that counts {', '.join(_DIVISIBLE)}."
            )
        sides.append(side)
    of, to = sides
    if of is to:
        raise DpSketchError(f"{ratio.field('to')} is the same as of. Name another metric.")
    if to.by and (of.by, of.rollup) != (to.by, to.rollup):
        raise DpSketchError(
            f"{ratio.field('to')} names a metric with other keys than {of.name!r}. Give both the "
            "same by and rollup, or divide by a metric that has no by."
        )
    return dataclasses.replace(ratio, window=of.window, every=of.every, by=of.by, rollup=of.rollup)
