"""The two ways in which a secret-hash sketch's size is named."""

from dpsketch_beam.hashing.secret_key import SecretKey
from dpsketch_beam.sketches.secret_hash.recipe import checked_recipe
from dpsketch_beam.sketches.secret_hash.wrapper import SecretHashSketch


class BucketedSketch(SecretHashSketch):
    def __init__(
        self,
        key: SecretKey,
        epsilon: float | None,
        buckets: int = 4096,
        *,
        min_cardinality: int | None = None,
        downsample: bool = True,
    ) -> None:
        super().__init__(
            key, checked_recipe(self._state_type, buckets, epsilon, min_cardinality, downsample)
        )


class SampledSketch(SecretHashSketch):
    def __init__(
        self,
        key: SecretKey,
        epsilon: float | None,
        size: int = 4096,
        *,
        min_cardinality: int | None = None,
        downsample: bool = True,
    ) -> None:
        super().__init__(
            key, checked_recipe(self._state_type, size, epsilon, min_cardinality, downsample)
        )
