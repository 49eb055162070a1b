"""What the wheel and the sdist hold."""

import platform
import tarfile
import zipfile

import pytest

pytestmark = pytest.mark.packaging


def files_under(folder, relative_to):
    return {str(path.relative_to(relative_to)) for path in folder.rglob("*") if path.is_file()}


def test_the_wheel_holds_the_package_its_schema_and_the_kernel_alone(wheel, repository):
    sources = files_under(repository / "dpsketch_beam", repository)
    schema = files_under(repository / "proto/dpsketch_beam", repository / "proto")
    expected = {name for name in sources if not name.endswith((".c", ".h"))} | schema
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    builds = {name for name in held if name.startswith("dpsketch_beam/hashing/_kernel")}
    assert len(builds) == (3 if platform.machine() in ("x86_64", "AMD64") else 1)
    assert {name for name in held if not name.endswith("/")} == expected | builds
    assert {"dpsketch_beam/py.typed", "dpsketch_beam/wire/sketch.proto"} <= held


def test_the_sdist_holds_every_source_and_no_test_key(sdist, repository):
    with tarfile.open(sdist) as archive:
        held = {name.partition("/")[2] for name in archive.getnames()}
    for folder in ("dpsketch_beam", "proto/dpsketch_beam"):
        assert files_under(repository / folder, repository) <= held
    assert "tests" not in held
