"""The names that `import dpsketch_beam` gives."""

from dpsketch_beam.accounts.python_api import Ledger
from dpsketch_beam.dataframes.count import count_distinct
from dpsketch_beam.errors import (
    DpSketchError,
    FormatError,
    InvalidIdError,
    MismatchError,
    PrivacyError,
)
from dpsketch_beam.hashing.secret_key import SecretKey
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.release.budget import Budget
from dpsketch_beam.release.overlap import private_overlap
from dpsketch_beam.sketches.base import PublishedSketch, RawSketch
from dpsketch_beam.sketches.bounded_sum import BoundedSum
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor.comparison import SetComparison, compare_sets
from dpsketch_beam.sketches.kor.linear import LinearKorSketch
from dpsketch_beam.sketches.kor.sizing import plan_buckets
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.sketches.kor.union import union
from dpsketch_beam.sketches.projection import (
    FjltProjection,
    GaussianProjection,
    SjltSketch,
    inner_product,
    plan_projection,
    squared_distance,
    squared_norm,
)
from dpsketch_beam.sketches.secret_hash import (
    AdaptiveSamplingSketch,
    Fm85Sketch,
    HllSketch,
    KmvSketch,
    LpcaSketch,
)
from dpsketch_beam.storage.sketch_files import read_sketches, write_sketches

__all__ = [
    "AdaptiveSamplingSketch",
    "BoundedSum",
    "Budget",
    "DpSketchError",
    "Estimate",
    "FjltProjection",
    "Fm85Sketch",
    "FormatError",
    "GaussianProjection",
    "Guarantee",
    "HllSketch",
    "InvalidIdError",
    "KmvSketch",
    "KorSketch",
    "Ledger",
    "LinearKorSketch",
    "LpcaSketch",
    "MismatchError",
    "PrivacyError",
    "PublishedSketch",
    "RawSketch",
    "SecretKey",
    "SetComparison",
    "SjltSketch",
    "compare_sets",
    "count_distinct",
    "from_bytes",
    "inner_product",
    "plan_buckets",
    "plan_projection",
    "private_overlap",
    "read_sketches",
    "squared_distance",
    "squared_norm",
    "union",
    "write_sketches",
]
