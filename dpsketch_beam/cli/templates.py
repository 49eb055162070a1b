"""From command-line options to an empty sketch."""

import enum
from pathlib import Path
from typing import Any

import dpsketch_beam as dps
from dpsketch_beam.errors import DpSketchError


class Family(enum.StrEnum):
    KOR = "kor"
    HLL = "hll"
    KMV = "kmv"
    FM85 = "fm85"
    LPCA = "lpca"
    ADAPTIVE = "adaptive"
    LINEAR_KOR = "linear-kor"
    SJLT = "sjlt"


SECRET_HASH_SKETCHES: dict[Family, Any] = {
    Family.HLL: dps.HllSketch,
    Family.KMV: dps.KmvSketch,
    Family.FM85: dps.Fm85Sketch,
    Family.LPCA: dps.LpcaSketch,
    Family.ADAPTIVE: dps.AdaptiveSamplingSketch,
}
_KOR_OPTIONS = {"buckets", "seed", "weight"}
_SECRET_HASH_OPTIONS = {"buckets", "key_file", "epsilon", "min_cardinality"}
_SJLT_OPTIONS = {"dimension", "sparsity", "l1_bound", "seed"}


def make_template(family: Family, **options: Any) -> Any:
    """Options that are None were not given. One that does not fit the family is refused."""
    given = {name: value for name, value in options.items() if value is not None}
    if family in SECRET_HASH_SKETCHES:
        _check_options(family, given, _SECRET_HASH_OPTIONS)
        size = [given["buckets"]] if "buckets" in given else []
        return SECRET_HASH_SKETCHES[family](
            _key(family, given.get("key_file")),
            given.get("epsilon"),
            *size,
            min_cardinality=given.get("min_cardinality"),
        )
    if family == Family.SJLT:
        _check_options(family, given, _SJLT_OPTIONS)
        return dps.SjltSketch(**given)
    _check_options(family, given, _KOR_OPTIONS)
    weighted = given.pop("weight", None) is not None
    kind = dps.KorSketch if family == Family.KOR else dps.LinearKorSketch
    return kind(**given, weighted=weighted)


def _check_options(family: Family, given: dict[str, Any], known: set[str]) -> None:
    if extra := sorted(given.keys() - known):
        flag = extra[0].replace("_", "-")
        raise DpSketchError(f"--{flag} does not apply to --sketch {family}. Leave it out.")


def _key(family: Family, key_file: Path | None) -> dps.SecretKey:
    if key_file is None:
        raise DpSketchError(f"--sketch {family} needs --key-file. Make one with `dpsketch keygen`.")
    return dps.SecretKey.from_file(key_file)
