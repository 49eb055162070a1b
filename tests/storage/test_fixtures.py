"""What each format version stored still opens whole. If one of these fails, mend the library."""

import dataclasses
import json
import shutil

import pytest

import dpsketch_beam as dps
from dpsketch_beam.storage.file_header import CELLS_VERSION
from dpsketch_beam.storage.sketch_files import read_header
from tests.fixtures.v1 import contents
from tests.fixtures.v1.contents import FOLDER, LEDGER_REQUEST
from tests.fixtures.v2 import sketches as second
from tests.fixtures.v2 import stated

ANSWERS = json.loads((FOLDER / "answers.json").read_text())
PUBLISHED = [name for name in ANSWERS if name != "sum" and not name.startswith("ledger")]


@pytest.fixture(scope="module")
def rebuilt():
    return contents.raw_files()


@pytest.fixture
def ledger(tmp_path):
    return dps.Ledger(shutil.copy(FOLDER / "ledger.sqlite", tmp_path), budget=2.0)


def only_sketch(name):
    (record,) = dps.read_sketches(FOLDER / f"raw-{name}.sketch")
    return record.sketch


def assert_recorded(estimate, name):
    numbers, recorded = dataclasses.asdict(estimate), dict(ANSWERS[name])
    del numbers["recorded_at"], numbers["unclamped"]
    assert json.loads(json.dumps(numbers.pop("guarantee"))) == recorded.pop("guarantee")
    # A fit ends on a grid, and another machine's rounding can pick the next point of it.
    assert numbers == pytest.approx(recorded, rel=1e-3)


def test_every_format_version_has_its_fixtures():
    kept = {path.name for path in FOLDER.parent.glob("v*")}
    assert kept == {f"v{version}" for version in range(1, CELLS_VERSION + 1)}


def test_no_raw_file_goes_unchecked(rebuilt):
    assert {path.name for path in FOLDER.glob("raw-*")} == set(rebuilt)


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("raw-*")))
def test_a_raw_file_equals_sketches_built_from_the_same_ids(name, rebuilt):
    stored = list(dps.read_sketches(FOLDER / name))
    assert stored == rebuilt[name]
    assert read_header(FOLDER / name).template.parameters == stored[0].sketch.parameters


def test_the_raw_files_of_version_2_equal_sketches_built_from_the_same_ids():
    for name, records in second.raw_files().items():
        assert list(dps.read_sketches(second.FOLDER / name)) == records


def test_a_header_of_version_2_keeps_what_it_states_and_one_of_version_1_states_nothing():
    assert read_header(stated.PATH) == stated.HEADER
    assert list(dps.read_sketches(stated.PATH)) == stated.RECORDS
    old = read_header(FOLDER / "raw-months.sketch")
    assert (old.key_columns, *old.enforced) == (None, None, None, False, None, ())


def test_a_sketch_of_version_1_merges_with_one_of_version_2():
    first = list(dps.read_sketches(FOLDER / "raw-sizes.sketch"))
    later = list(dps.read_sketches(second.FOLDER / "raw-sizes.sketch"))
    for fewer, more in [(first[3], later[6]), (later[3], first[6])]:
        merged = fewer.sketch.resized(256)
        merged.merge(more.sketch.resized(256))
        assert dps.from_bytes(merged.to_bytes()) == first[6].sketch


def test_keys_keep_their_types():
    keys = [record.key for record in dps.read_sketches(FOLDER / "raw-keys.sketch")]
    assert repr(keys) == repr(contents.KEYS)


def test_a_calendar_period_keeps_its_zone():
    assert read_header(FOLDER / "raw-months.sketch").period == contents.MONTHS


@pytest.mark.parametrize("name", ["linear", "sjlt"])
def test_a_stored_sketch_still_cannot_count_twice(name):
    with pytest.raises(dps.MismatchError, match="given twice"):
        only_sketch(name).merge(only_sketch(name))


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_sketch_gives_its_recorded_estimate(name):
    sketches = {key: sketch for key, _, sketch in dps.read_sketches(FOLDER / "published.sketch")}
    assert_recorded(sketches[name].estimate(), name)


def test_the_key_file_opens_and_is_the_key_of_the_stored_sketches(tmp_path):
    path = tmp_path / "key"
    shutil.copy(FOLDER / "test-only.key", path)
    path.chmod(0o600)
    assert dps.SecretKey.from_file(path).fingerprint == only_sketch("hll").parameters["key"]


def test_the_ledger_recalls_its_answers(ledger):
    empty = dps.KorSketch()
    estimate = ledger.private_estimate(empty, name="estimate", **LEDGER_REQUEST)
    assert_recorded(estimate, "ledger-estimate")
    published = ledger.publish(empty, name="sketch", **LEDGER_REQUEST)
    assert_recorded(published.estimate(), "ledger-sketch")
    estimate = ledger.private_estimate(only_sketch("hll"), 1.0, name="secret hash")
    assert_recorded(estimate, "ledger-secret-hash")


def test_the_ledger_remembers_what_was_spent_and_on_which_groups(ledger):
    assert ledger.spent() == 2.0
    assert ledger.spent(key="大阪") == 1.0
    assert ledger.spent(start="2013-02-01", end="2013-03-01") == 1.0
    with pytest.raises(dps.PrivacyError, match="over the budget"):
        ledger.private_estimate(dps.KorSketch(), name="another", **LEDGER_REQUEST)


def test_the_ledger_remembers_a_key_that_has_had_its_release(ledger):
    with pytest.raises(dps.PrivacyError, match="has had its one release"):
        ledger.private_estimate(only_sketch("kmv"), 1.0, name="another", key="大阪")


def test_stored_shares_give_their_recorded_total():
    shares = [path.read_bytes() for path in FOLDER.glob("share-*.json")]
    assert_recorded(dps.BoundedSum(**contents.SUM).total(shares), "sum")
