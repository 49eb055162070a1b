"""Chooses the fastest build of the kernel that can run here, or its twin where none was built."""

import contextlib
import importlib
import warnings
from types import ModuleType
from typing import TYPE_CHECKING

# Each build, by the width of the vectors that it needs, widest first.
_BUILDS = {512: "_kernel_avx512", 256: "_kernel_avx2"}


def compiled_kernels() -> list[ModuleType]:
    """The builds that are installed and that this processor can run, fastest first."""
    portable = importlib.import_module("dpsketch_beam.hashing._kernel")
    found = []
    for bits, name in _BUILDS.items():
        if bits <= portable.vector_bits():
            with contextlib.suppress(ImportError):
                found.append(importlib.import_module(f"dpsketch_beam.hashing.{name}"))
    return [*found, portable]


if TYPE_CHECKING:
    from dpsketch_beam.hashing import reference as kernel
else:
    try:
        kernel = compiled_kernels()[0]
    except ImportError:
        from dpsketch_beam.hashing import reference as kernel

        warnings.warn(
            "dpsketch-beam has no compiled kernel here. Results are the same, but hashing is far "
            "slower. Install a C compiler and the Python headers, then reinstall.",
            RuntimeWarning,
            stacklevel=1,
        )

__all__ = ["compiled_kernels", "kernel"]
