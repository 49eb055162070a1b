"""Chooses the compiled kernel, or its reference twin where none was built."""

import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dpsketch_beam.hashing import reference as kernel
else:
    try:
        from dpsketch_beam.hashing import _kernel as kernel
    except ImportError:
        from dpsketch_beam.hashing import reference as kernel

        warnings.warn(
            "dpsketch-beam has no compiled kernel here. Results are the same, but hashing is far "
            "slower. Install a C compiler and the Python headers, then reinstall.",
            RuntimeWarning,
            stacklevel=1,
        )

__all__ = ["kernel"]
