"""Builds the kernel. Without a compiler the install goes on, and the reference twin takes over.

On x86-64 the same source is built three times, and hashing/backend.py loads the fastest build that
the processor can run. So a wheel that is built on one machine is safe and fast on any other.
"""

import contextlib
import os
import subprocess
import sysconfig
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

SOURCES = "dpsketch_beam/hashing/kernel"
MODULES = {"portable": "_kernel"}
if sysconfig.get_platform().endswith(("x86_64", "amd64")):
    MODULES |= {"avx2": "_kernel_avx2", "avx512": "_kernel_avx512"}

# kernel/processor.h checks the processor for each of these.
AVX2 = ["-mavx2", "-mbmi", "-mbmi2", "-mpopcnt"]
AVX512 = [*AVX2, *(f"-mavx512{part}" for part in ("f", "dq", "cd", "bw", "vl"))]
FLAGS = {"portable": [], "avx2": AVX2, "avx512": [*AVX512, "-mprefer-vector-width=512"]}
MSVC_FLAGS = {"portable": [], "avx2": ["/arch:AVX2"], "avx512": ["/arch:AVX512"]}
# On recent Intel cores vpmullq waits for its destination's old value, which makes the hash three
# times slower. Each of these asks a compiler that knows of it to clear the destination first.
FALSE_DEPENDENCY_MENDS = ["-mtune-ctrl=dest_false_dep_for_glc", "-mtune=sapphirerapids"]


class BuildKernel(build_ext):
    """Gives each build the flags that this compiler needs for it."""

    def build_extension(self, extension: Extension) -> None:
        build = Path(extension.sources[0]).stem
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args = ["/std:c11", "/O2", *MSVC_FLAGS[build]]
        else:
            extension.extra_compile_args = ["-O3", *FLAGS[build]]
            if build == "avx512":
                extension.extra_compile_args += self._first_accepted(FALSE_DEPENDENCY_MENDS)
                # Gathers load texts at half the speed of plain loads on AMD.
                extension.extra_compile_args += self._first_accepted(["-mno-gather"])
        super().build_extension(extension)

    def _first_accepted(self, flags: list[str]) -> list[str]:
        # Not through the compiler's own method, whose complaints would look like a failed build.
        command = [*self.compiler.compiler_so, "-fsyntax-only", "-x", "c", os.devnull]
        for flag in flags:
            with contextlib.suppress(OSError, subprocess.CalledProcessError):
                subprocess.run([*command, flag], check=True, capture_output=True)
                return [flag]
        return []


class BuildWithSchema(build_py):
    """Puts the .proto files beside the modules that were generated from them."""

    def run(self) -> None:
        super().run()
        self.copy_tree("proto/dpsketch_beam", f"{self.build_lib}/dpsketch_beam")


setup(
    ext_modules=[
        Extension(
            f"dpsketch_beam.hashing.{module}",
            sources=[f"{SOURCES}/{build}.c"],
            depends=glob(f"{SOURCES}/*.h"),
            optional=True,
        )
        for build, module in MODULES.items()
    ],
    cmdclass={"build_ext": BuildKernel, "build_py": BuildWithSchema},
)
