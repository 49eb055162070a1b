"""Builds the kernel. Without a compiler the install goes on, and the reference twin takes over."""

import sys
from glob import glob

from setuptools import Extension, setup

KERNEL = Extension(
    "dpsketch_beam.hashing._kernel",
    sources=glob("dpsketch_beam/hashing/kernel/*.c"),
    depends=glob("dpsketch_beam/hashing/kernel/*.h"),
    extra_compile_args=[] if sys.platform == "win32" else ["-O3"],
    optional=True,
)

setup(ext_modules=[KERNEL])
