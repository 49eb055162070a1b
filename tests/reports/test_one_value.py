"""Each row gets one value, whatever happens to the runs. The noise is real here."""

import contextlib
import itertools
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest

from dpsketch_beam.reports import releasing
from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.night import load_plan, run_night
from dpsketch_beam.reports.record import Record
from dpsketch_beam.wire import state_pb2
from tests.reports.shop import day


class Silent:
    def waiting(self):
        pass

    def progress(self, doing, total):
        return contextlib.nullcontext(lambda amount: None)


def test_a_kill_at_any_write_leaves_no_draw_that_is_not_final(shop, monkeypatch, tmp_path):
    """The folder is copied at each step to disk, as a kill there would leave it."""
    shop.edit("epsilon = 2.0", "epsilon = 0.001")  # So that no two draws look alike.
    first_night, out, left = shop.night(0).results.read_text(), shop.root / "out", []

    def snapshot_before(call):
        def spied(*args, **kwargs):
            files = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
            left.extend([files] * (files not in left))
            return call(*args, **kwargs)

        return spied

    with monkeypatch.context() as patch:
        for name in ("fsync", "replace", "link", "unlink"):
            patch.setattr(os, name, snapshot_before(getattr(os, name)))
        drawn = shop.night(1, "--prune").results.read_text()
    highs = [repr(row["high"]).encode() for row in shop.rows()[first_night.count("\n") :]]
    telling = [high for high in highs if high.decode() not in first_night and len(high) > 5]

    outcomes = set()
    for files in left:
        shutil.rmtree(out)
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        was_readable = any(high in content for high in telling for content in files.values())
        after = shop.night(1, "--prune").results.read_text()
        assert after.startswith(first_night)
        assert after.count("\n") == drawn.count("\n")
        assert (after == drawn) == was_readable
        assert not list(out.rglob("*.part"))
        outcomes.add(was_readable)
    assert outcomes == {False, True}


def test_runs_at_once_release_each_row_once(shop):
    def night(last):
        return run_night(load_plan(shop.file), Silent(), date(2025, 1, last)).rows

    with ThreadPoolExecutor(3) as pool:
        released = sum(pool.map(night, (3, 3, 2)))
    groups = [(row["metric"], row["key"], row["window_end"]) for row in shop.rows()]
    assert len(groups) == len(set(groups)) == released == 18


def test_if_the_lock_fails_the_second_run_shows_nothing(shop, monkeypatch):
    shop.night(0)
    monkeypatch.setattr(Folder, "locked", lambda *_: contextlib.nullcontext())
    draw, turns, winner = releasing.Releaser.draw, itertools.count(), []

    def overtaken(*args):
        release = draw(*args)
        if not next(turns):
            winner.append(shop.night(1).results.read_text())
        return release

    monkeypatch.setattr(releasing.Releaser, "draw", overtaken)
    assert "another run" in shop.night(1, status=2).err
    assert [shop.night(1).results.read_text()] == winner


def test_a_running_total_goes_on_with_its_saved_noise(shop):
    shop.night(0)
    (saved,) = Record(Folder(shop.root / "out")).series("Total").noise
    ahead = state_pb2.TreeNoise.FromString(saved).ahead
    totals = shop.night(1).night(4).counts("Total")
    assert totals[1:] == [max(15 + 5 * at + ahead[at], 0) for at in range(4)]


@pytest.mark.parametrize(
    ("lost", "mend"),
    [
        ("", "lacks some of them"),
        ("releases/00002.json", "lacks some of them"),
        ("releases/00001.json", "00001.json is missing"),
        ("sources.json", "sources.json is missing"),
        ("seen/metric-*/*", "is missing, and a release needs it"),
        (f"days/all/{day(1)}*", "is missing, and a release needs it"),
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


def test_a_changed_figure_in_the_record_is_noticed(shop):
    path = shop.night(0).raw / "releases/00001.json"
    path.write_text(re.sub(r'("Daily":\[")', r"\g<1>1", path.read_text()))
    assert "is damaged" in shop.refused("--through", day(1))


def test_a_deleted_folder_is_not_released_again(shop):
    shop.night(1)
    shutil.rmtree(shop.root / "out")
    assert "would be released again" in shop.refused("--through", "2025-01-02")
    (shop.root / ".report.toml.folder").unlink()
    assert shop.night(1).rows()


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("releases/00001.json", r'("Total":\{"noise":")[^"]*', r"\1CAESAsgB"),
        ("releases/00001.json", r'"revision":\d+', '"revision":9'),
        ("releases/00001.json", r'"through":"[^"]*', f'"through":"{day(1)}'),
        ("releases/00001.json", r'"Daily":\[', '"Daisy":['),
        ("sources.json", r'"all":\[[^]]*', '"all":['),
        ("sources.json", r'"secret":"\w', '"secret":"000'),
    ],
)
def test_damage_anywhere_in_what_a_report_goes_on_from_is_noticed(shop, name, before, after):
    path = shop.night(0).raw / name
    path.write_text(re.sub(before, after, path.read_text()))
    assert f"{path.name} is damaged" in shop.night(1, status=2).err
