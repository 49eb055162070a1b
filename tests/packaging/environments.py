"""Clean virtual environments, which see neither the checkout nor the packages of this one."""

import os
import subprocess
import sys
from pathlib import Path

_LEAKY_PREFIXES = ("PYTHON", "PYTEST", "GIT_", "VIRTUAL_ENV")


def run(*command, cwd, **variables):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(_LEAKY_PREFIXES)}
    done = subprocess.run(
        command,
        cwd=cwd,
        env=inherited | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"{done.stdout[-6000:]}\n{done.stderr[-6000:]}"
    return done


class Installer:
    """uv, with a cache of its own, so that no earlier run's build can stand in for this one's."""

    def __init__(self, cache):
        self._cache = cache

    def uv(self, *arguments, cwd, **variables):
        settings = {"UV_CACHE_DIR": str(self._cache), "UV_PYTHON_DOWNLOADS": "never"}
        settings |= {"UV_SYSTEM_CERTS": "1", "UV_HTTP_TIMEOUT": "300"}
        return run(sys.executable, "-m", "uv", *arguments, cwd=cwd, **settings, **variables)

    def install(self, folder: Path, *requirements, **variables) -> Path:
        """Makes an environment in the folder, and gives the folder of its commands."""
        self.uv("venv", "--python", sys.executable, "environment", cwd=folder)
        commands = folder / "environment/bin"
        python = commands / "python"
        self.uv("pip", "install", "--python", python, *requirements, cwd=folder, **variables)
        return commands
