"""Each row gets one value, whatever happens to the runs. The noise is real here."""

import contextlib
import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest

from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.night import load_report, read_standing, run_night
from dpsketch_beam.reports.step import Step
from tests.reports.shop import day


class Silent:
    def waiting(self):
        pass

    def progress(self, doing, total):
        return contextlib.nullcontext(lambda amount: None)


@pytest.fixture
def no_lock(monkeypatch):
    """In a bucket there is none."""
    monkeypatch.setattr(Folder, "taking_turns", lambda *_: contextlib.nullcontext())


def test_a_kill_at_any_write_leaves_no_draw_that_is_not_final(shop, monkeypatch):
    """The files are copied at each step to disk, as a kill there would leave them."""
    shop.edit("epsilon = 2.0", "epsilon = 0.001")  # No two draws then look alike.
    first_night, left = shop.night(0).results.read_text(), []
    out, note = shop.root / "out", shop.root / ".report.toml.folder"

    def snapshot_before(call):
        def spied(*args, **kwargs):
            files = {path: path.read_bytes() for path in (*out.rglob("*"), note) if path.is_file()}
            left.extend([files] * (files not in left))
            return call(*args, **kwargs)

        return spied

    with monkeypatch.context() as patch:
        for name in ("fsync", "replace", "link", "unlink"):
            patch.setattr(os, name, snapshot_before(getattr(os, name)))
        drawn = shop.night(1, "--prune").results.read_text()

    outcomes = set()
    for files in left:
        shutil.rmtree(out)
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        was_committed = shop.raw / "journal/00000002.entry" in files
        # Before the entry, only sketches and their index may have been written.
        written = {
            path.relative_to(shop.root).parts[:3]
            for path in files.items() - left[0].items()
            for path in path[:1]
        }
        assert was_committed or {each[-1] for each in written} <= {"days", "seen", "index"}
        after = shop.night(1, "--prune").results.read_text()
        assert after.startswith(first_night)
        assert after.count("\n") == drawn.count("\n")
        assert (after == drawn) == was_committed
        assert not list(out.rglob("*.part"))
        assert len(list(out.glob("public/rows/*"))) == 2
        outcomes.add(was_committed)
    assert outcomes == {False, True}


@pytest.mark.parametrize("is_locked", [True, False])
def test_runs_at_once_release_each_row_once(shop, request, is_locked):
    if not is_locked:
        request.getfixturevalue("no_lock")

    def night(last):
        return run_night(load_report(shop.file), Silent(), date(2025, 1, last), prune=True).rows

    with ThreadPoolExecutor(3) as pool:
        released = sum(pool.map(night, (3, 3, 2)))
    groups = [(row["metric"], row["key"], row["window_end"]) for row in shop.rows()]
    assert len(groups) == len(set(groups)) == released == 18
    assert shop.night(4).out.startswith("Released 14 rows")


@pytest.mark.usefixtures("no_lock")
@pytest.mark.parametrize("is_before_its_draws", [True, False])
def test_a_run_that_is_overtaken_shows_the_winners_rows(shop, monkeypatch, is_before_its_draws):
    shop.night(0)
    draft, turns, winner = Step.draft, itertools.count(), []

    def overtaken(step):
        if next(turns):
            return draft(step)
        lost = None if is_before_its_draws else draft(step)
        winner.append(shop.night(2, "--prune").results.read_text())
        return lost or draft(step)

    monkeypatch.setattr(Step, "draft", overtaken)
    assert shop.night(2).out.startswith("No row is due.")
    assert [shop.results.read_text()] == winner
    assert shop.night(3).results.read_text().startswith(winner[0])


def test_a_running_total_goes_on_with_its_saved_noise(shop):
    grants = read_standing(load_report(shop.night(0).file)).state.term.grants
    ((tree,),) = (grant.trees for (grant,) in grants.values() if grant.tree)
    totals = shop.night(1).night(4).counts("Total")
    assert totals[1:] == [max(15 + 5 * at + tree.ahead[at], 0) for at in range(4)]


@pytest.mark.parametrize(
    ("lost", "mend"),
    [
        ("", "lacks some of them"),
        ("journal/00000002.entry", "is missing, and a release needs it"),
        ("journal/00000001.entry", "00000001.entry"),
        ("index/*", "is missing, and a release needs it"),
        ("seen/*", "is missing, and a release needs it"),
        (f"days/all/{day(1)}*", "touch the event files"),
    ],
)
def test_a_lost_raw_file_stops_the_report(shop, lost, mend):
    released = shop.night(0).night(1).results.read_text()
    for path in shop.raw.glob(lost) if lost else ():
        path.unlink()
    if not lost:
        shutil.rmtree(shop.raw)
    assert mend in shop.night(2, status=2).err
    assert shop.results.read_text() == released


@pytest.mark.parametrize("name", ["journal/*2.entry", "index/*", "seen/*", f"days/all/{day(1)}*"])
def test_a_flipped_bit_in_what_a_report_goes_on_from_is_noticed(shop, name):
    for path in shop.night(0).night(1).raw.glob(name):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    assert "is damaged" in shop.night(2, status=2).err


def test_a_damaged_copy_of_the_shown_rows_is_made_again(shop):
    released = shop.night(0).night(1).results.read_text()
    (copy,) = shop.raw.glob("recent/*")
    copy.write_bytes(copy.read_bytes()[:-9] + bytes(9))
    shutil.rmtree(shop.root / "out/public")
    assert shop.night(1).results.read_text() == released
    assert len(list(shop.root.glob("out/public/rows/*"))) == 2


@pytest.mark.parametrize(
    ("restored", "told"), [("out", "an older copy"), ("out/raw", "lacks some")]
)
def test_an_older_backup_gives_no_second_value(shop, tmp_path, restored, told):
    shutil.copytree(shop.night(1).root / restored, tmp_path / "backup")
    shutil.rmtree(shop.night(3).root / restored)
    shutil.copytree(tmp_path / "backup", shop.root / restored)
    assert told in shop.refused("--through", day(3))


def test_a_deleted_folder_is_not_released_again(shop):
    shop.night(1)
    shutil.rmtree(shop.root / "out")
    assert "would be released again" in shop.refused("--through", "2025-01-02")
    (shop.root / ".report.toml.folder").unlink()
    assert shop.night(1).rows()
