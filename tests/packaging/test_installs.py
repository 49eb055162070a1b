"""Each way to install, into a clean environment outside the checkout."""

import json
import shutil
import sys

import pytest

from tests.packaging.environments import run

pytestmark = pytest.mark.packaging

IDS = [*map(str, range(500)), *(f"é-{number}" for number in range(500))]
WARNING = "no compiled kernel"


@pytest.fixture
def events(folder):
    path = folder / "events.csv"
    path.write_text("\n".join(["user", *IDS, *IDS]) + "\n", encoding="utf-8")
    return path


def count(commands, events):
    """Checks the estimate, and gives the standard error."""
    # At this epsilon the noise is 0, and the sketch's own error is under 1%.
    options = ["--id", "user", "--epsilon", "1000", "--format", "json"]
    done = run(commands / "dpsketch", "count", events, *options, cwd=events.parent)
    assert json.loads(done.stdout)["estimate"] == pytest.approx(len(IDS), rel=0.03)
    return done.stderr


def raw_bytes(python, events, name):
    out = events.with_name(name)
    arguments = ["sketch", events, "--id", "user", "--out", out]
    run(python, "-m", "dpsketch_beam", *arguments, cwd=events.parent)
    return out.read_bytes()


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_an_install_counts_with_the_compiled_kernel(
    source, installer, wheel, sdist, repository, folder, events
):
    requirement = {"wheel": wheel, "sdist": sdist, "git": f"git+{repository.as_uri()}"}[source]
    assert "Warning" not in count(installer.install(folder, requirement), events)
    assert list(folder.glob("environment/lib/*/site-packages/dpsketch_beam/hashing/_kernel.*"))


def test_with_no_compiler_there_is_one_warning_and_the_same_bytes(installer, sdist, folder, events):
    # Under another path, or the installer would reuse the wheel that it built with a compiler.
    missing = str(folder / "no-compiler")
    commands = installer.install(folder, shutil.copy(sdist, folder), CC=missing)
    messages = count(commands, events)
    assert messages.count(WARNING) == messages.count("Warning") == 1
    assert raw_bytes(commands / "python", events, "slow") == raw_bytes(
        sys.executable, events, "compiled"
    )
