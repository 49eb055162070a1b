import pytest

from dpsketch_beam.hashing import reference
from dpsketch_beam.hashing.backend import compiled_kernels


def short_name(module):
    return module.__name__.rpartition(".")[2]


@pytest.fixture(scope="session", params=compiled_kernels(), ids=short_name)
def compiled(request):
    """Each build of the kernel that this processor can run."""
    return request.param


@pytest.fixture(scope="session", params=[*compiled_kernels(), reference], ids=short_name)
def kernel(request):
    """Each of those, and the twin."""
    return request.param
