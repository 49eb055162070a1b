"""Default labels for transforms that live in a namespace class."""

import apache_beam as beam


class NamespacedTransform(beam.PTransform):
    """Beam would call both BuildSketch.PerKey and MergeSketches.PerKey "PerKey", and refuse one."""

    def default_label(self) -> str:
        return type(self).__qualname__
