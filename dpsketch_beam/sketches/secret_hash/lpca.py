"""Linear probabilistic counting: one bit for each bucket."""

import math

from dpsketch_beam.sketches.secret_hash.bitmaps import Bitmaps
from dpsketch_beam.sketches.secret_hash.constructors import BucketedSketch
from dpsketch_beam.sketches.secret_hash.state import Message


class Bitmap(Bitmaps):
    algorithm = Message.LPCA
    levels = 1

    @staticmethod
    def delta(size: int, ids: int, limit: float) -> float:
        """Chernoff's bound on a share `limit` of the bits, or more, being still 0."""
        log_zero = ids * math.log1p(-1 / size)
        if log_zero >= math.log(limit):
            return 1.0
        divergence = limit * (math.log(limit) - log_zero)
        if limit < 1:
            divergence += (1 - limit) * (math.log1p(-limit) - math.log(-math.expm1(log_zero)))
        return math.exp(-size * divergence)

    def thin(self) -> float:
        before = self.size
        self._set_bits(self._bits()[:, : before // 2])
        return self.size / before


class LpcaSketch(BucketedSketch):
    """Private linear counting. It fills up at about 10 ids a bucket; `high` is then infinite."""

    _state_type = Bitmap
