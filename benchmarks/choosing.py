"""Every distinct-count release side by side: error against ids, and against epsilon."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dpsketch_beam as dps
from benchmarks.report import Section, accuracy
from benchmarks.samples import with_ids

_IMAGE = "error-by-sketch.png"
_SIZES = (100, 1000, 10**4, 10**5, 10**6)
_EPSILONS = (0.1, 0.3, 1.0, 3.0)
_IDS_FOR_EPSILONS = 10**4

_Release = Callable[[int, float, int], tuple[dps.Estimate, Any]]
"""(ids, epsilon, trial) to an estimate, and the raw sketch behind it."""


def _kor(scheme: str | None) -> _Release:
    def release(ids: int, epsilon: float, trial: int) -> tuple[dps.Estimate, Any]:
        raw = with_ids(dps.KorSketch(seed=trial), 0, ids)
        if scheme is None:
            return raw.private_estimate(epsilon), raw
        return raw.publish(epsilon, scheme).estimate(), raw

    return release


def _secret(family: Any) -> _Release:
    def release(ids: int, epsilon: float, _trial: int) -> tuple[dps.Estimate, Any]:
        raw = with_ids(family(dps.SecretKey.generate(), epsilon), 0, ids)
        return raw.private_estimate(), raw

    return release


_RELEASES = {
    "KOR estimate": _kor(None),
    "KOR published, presampled": _kor("presampled"),
    "KOR published, symmetric": _kor("symmetric"),
    "HLL": _secret(dps.HllSketch),
    "KMV": _secret(dps.KmvSketch),
    "FM85": _secret(dps.Fm85Sketch),
    "LPCA": _secret(dps.LpcaSketch),
    "Adaptive sampling": _secret(dps.AdaptiveSamplingSketch),
}


def run(quick: bool) -> list[Section]:
    trials = 10 if quick else 200
    by_size = Section(
        "Every sketch: error against the number of ids",
        f"Size 4096, epsilon 1, {trials} trials, so each figure is itself good to about "
        f"{1 / math.sqrt(2 * trials):.0%}. Bytes are of the raw sketch at 1,000,000 ids.",
        ["release", *(f"{ids:,}" for ids in _SIZES), "bytes"],
        image=_IMAGE,
    )
    by_epsilon = Section(
        "Every sketch: error against epsilon",
        f"Size 4096, {_IDS_FOR_EPSILONS:,} ids, {trials} trials.",
        ["release", *(f"epsilon {epsilon:g}" for epsilon in _EPSILONS)],
    )
    curves = {}
    for name, release in _RELEASES.items():
        sizes = [_error(release, ids, 1.0, trials) for ids in _SIZES]
        epsilons = [_error(release, _IDS_FOR_EPSILONS, each, trials) for each in _EPSILONS]
        stored = len(release(10**6, 1.0, 0)[1].to_bytes())
        by_size.rows.append([name, *map(_share, sizes), f"{stored:,}"])
        by_epsilon.rows.append([name, *map(_share, epsilons)])
        curves[name] = sizes, epsilons
    if not quick:
        _plot(curves)
    return [by_size, by_epsilon]


def _error(release: _Release, ids: int, epsilon: float, trials: int) -> float:
    estimates = [release(ids, epsilon, trial)[0] for trial in range(trials)]
    if any(math.isinf(each.high) for each in estimates):
        return math.nan
    return accuracy(estimates, ids).rmse / ids


def _share(error: float) -> str:
    return "saturated" if math.isnan(error) else f"{error:.1%}" if error < 0.1 else f"{error:.0%}"


def _plot(curves: dict[str, tuple[list[float], list[float]]]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for (name, (sizes, epsilons)), marker in zip(curves.items(), "osD^v<>P", strict=True):
        left.loglog(_SIZES, sizes, marker=marker, label=name)
        right.loglog(_EPSILONS, epsilons, marker=marker)
    left.set(xlabel="distinct ids, at epsilon 1", ylabel="relative error")
    right.set(xlabel=f"epsilon, at {_IDS_FOR_EPSILONS:,} ids")
    left.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{share:.0%}"))
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    images = Path(__file__).parent.parent / "docs" / "images"
    images.mkdir(exist_ok=True)
    figure.savefig(images / _IMAGE, dpi=90)
