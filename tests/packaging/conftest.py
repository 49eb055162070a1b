import shutil
import sys
from pathlib import Path

import pytest

from tests.packaging.environments import Installer, run

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def installer(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    yield Installer(cache)
    shutil.rmtree(cache)


@pytest.fixture
def folder(tmp_path):
    """Removed at once, since an environment is near a gigabyte."""
    yield tmp_path
    shutil.rmtree(tmp_path)


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    """A new repository of the files that git does not ignore, so no build touches the checkout."""
    copy = tmp_path_factory.mktemp("repository")
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.stdout.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
        run("git", *command, cwd=copy, GIT_CONFIG_GLOBAL="/dev/null")
    return copy


@pytest.fixture(scope="session")
def built(installer, repository, tmp_path_factory):
    """The sdist, and the wheel built from it."""
    dist = tmp_path_factory.mktemp("dist")
    installer.uv("build", "--python", sys.executable, "--out-dir", dist, cwd=repository)
    return dist


@pytest.fixture(scope="session")
def wheel(built):
    (path,) = built.glob("*.whl")
    return path


@pytest.fixture(scope="session")
def sdist(built):
    (path,) = built.glob("*.tar.gz")
    return path
