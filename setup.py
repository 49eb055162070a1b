"""Builds the kernel. Without a compiler the install goes on, and the reference twin takes over."""

import sys
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_py import build_py

KERNEL = Extension(
    "dpsketch_beam.hashing._kernel",
    sources=glob("dpsketch_beam/hashing/kernel/*.c"),
    depends=glob("dpsketch_beam/hashing/kernel/*.h"),
    extra_compile_args=[] if sys.platform == "win32" else ["-O3"],
    optional=True,
)


class BuildWithSchema(build_py):
    """Puts the .proto files beside the modules that were generated from them."""

    def run(self) -> None:
        super().run()
        self.copy_tree("proto/dpsketch_beam", f"{self.build_lib}/dpsketch_beam")


setup(ext_modules=[KERNEL], cmdclass={"build_py": BuildWithSchema})
