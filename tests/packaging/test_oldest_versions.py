"""The installed wheel, on exactly the lower bound of every dependency that has one."""

import shutil
import sys
import tomllib

import pytest

from tests.packaging.environments import run

pytestmark = pytest.mark.packaging

# Between them these use every dependency. The long simulations would add only time.
SUITE = [
    "tests/cli",
    "tests/dataframes",
    "tests/events",
    "tests/hashing",
    "tests/privacy/test_noise.py",
    "tests/privacy/test_vector_noise.py",
    "tests/reports/test_edits.py",
    "tests/reports/test_growth.py",
    "tests/reports/test_nights.py",
    "tests/reports/test_stored_folder.py",
    "tests/sketches/projection/test_sjlt.py",
    "tests/sketches/test_bounded_sum.py",
    "tests/sketches/test_contract.py",
    "tests/storage",
    "tests/transforms",
]


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest NumPy has no wheel for it")
def test_the_quick_suite_passes_on_the_oldest_versions(installer, wheel, repository, folder):
    project = tomllib.loads((repository / "pyproject.toml").read_text())["project"]
    oldest = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
    # The oldest Typer sets no upper bound on Click, and uses names that Click 9 drops.
    commands = installer.install(folder, f"{wheel}[test]", *oldest, "click<9")
    shutil.copytree(repository / "tests", folder / "tests")
    shutil.copy(repository / "pyproject.toml", folder)
    options = ["-q", "-n", "2", "--tb=short", "--show-capture=no", "--disable-warnings"]
    run(commands / "python", "-m", "pytest", *options, *SUITE, cwd=folder)
