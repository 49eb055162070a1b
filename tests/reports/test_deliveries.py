"""What a night makes of pipelines' deliveries. They are made here without Beam, which is slow."""

import shutil
import time
from datetime import date
from pathlib import Path

import pyarrow as pa
import pytest

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.given_rows import GivenRows
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.reports import pieces
from dpsketch_beam.reports.day_files import DayRecipe
from dpsketch_beam.reports.deliveries import Courier, day_settings, prefix_of
from dpsketch_beam.reports.night import begun_standing, load_report
from tests.reports.routes import FILES, batch_of, with_pipelines
from tests.reports.shop import HEAD, day, metric, ratio

pytestmark = pytest.mark.usefixtures("no_noise")
TEXT = (
    HEAD.replace("delta =", "reserve = 0.8\ndelta =")
    + metric("Daily", "active", "1d", by=["country"])
    + metric("Rolling", "active", "2d", every="1d")
    + metric("Total", "total", "1d")
)
FIXTURES = Path(__file__).parents[1] / "fixtures"
PHONES = metric("Phones", "active", "1d", where="device=phone")


class Pipeline:
    """It keeps the report file as it was when it started."""

    def __init__(self, shop, name="web", is_stream=False):
        standing = begun_standing(report := load_report(shop.file))
        recipe = DayRecipe.of(report, standing.schedule.breakdowns())
        workshop = pieces.Workshop(report.folder, standing.state.name, recipe, {}, prefix_of(name))
        self.courier = Courier(workshop, name, day_settings(report), is_stream)

    def sketch(self, at, ids, table=None):
        workshop, when = self.courier.workshop, date.fromisoformat(day(at))
        given = GivenRows(workshop.recipe.columns, workshop.recipe.reading)
        sketchers = workshop.sketchers(Span(when, when + DAY))
        for batch in given.of_arrow(table or batch_of((id, "NO", "phone", at) for id in ids)):
            for sketcher in sketchers:
                sketcher.add(batch)
        return when, workshop.stored(pieces.take_pieces(sketchers, given.id_forms))

    def deliver(self, at, ids, table=None):
        self.courier.deliver(*self.sketch(at, ids, table))
        return self


@pytest.fixture
def shop(new_shop):
    return with_pipelines(new_shop("shop", TEXT))


def left(shop):
    return sorted(path.suffix for path in shop.raw.glob("deliveries/*/*"))


def add(shop, text):
    shop.file.write_text(shop.file.read_text() + text)


def eight_days_pass(monkeypatch):
    later = time.time() + 8 * 86_400
    monkeypatch.setattr(pieces.time, "time", lambda: later)


def test_a_day_is_complete_when_every_pipeline_has_delivered_it(shop):
    shop.edit('["web"]', '["web", "app"]')
    Pipeline(shop).deliver(0, [1, 2]).deliver(1, [1]).deliver(2, [5])
    app = Pipeline(shop, "app").deliver(0, [2, 3]).deliver(2, [])
    assert f"the pipeline app has not delivered {day(1)}" in shop.refused("--through", day(2))
    assert f"later rows wait, as the pipeline app has not delivered {day(1)}" in shop.command().err
    assert shop.counts("Daily", "NO") == [3]
    app.deliver(1, [])
    assert shop.command().counts("Daily", "NO") == [3, 1, 1]
    assert shop.night(3, "--empty-day", day(3)).counts("Total") == [3, 3, 4, 4]
    assert left(shop) == []


def test_a_second_delivery_replaces_the_first(shop):
    web = Pipeline(shop).deliver(0, [1, 2, 3]).deliver(0, [1, 2])
    assert shop.night(0).counts("Daily", "NO") == [2]
    web.deliver(0, [2, 7, 8]).deliver(1, [9])
    assert f"some ids of {day(0)} are no longer" in shop.night(1).err
    assert shop.counts("Daily", "NO") == [2, 1]
    assert (shop.counts("Rolling")[-1], shop.counts("Total")) == (4, [2, 5])


def test_a_sweep_spares_a_delivery_in_flight_and_not_an_abandoned_one(shop, monkeypatch):
    web = Pipeline(shop).deliver(0, [1])
    in_flight, _ = web.sketch(1, [1, 2]), web.sketch(1, [3])
    assert "has not delivered" in shop.night(0).refused("--through", day(1))
    web.courier.deliver(*in_flight)
    eight_days_pass(monkeypatch)
    assert left(shop.night(0)) == [".manifest", ".piece", ".piece"]
    assert shop.night(1).counts("Daily", "NO") == [1, 2]
    assert left(shop) == []


def test_a_retry_after_the_sweep_changes_nothing(shop):
    web = Pipeline(shop)
    web.courier.deliver(*(sketched := web.sketch(0, [1, 2])))
    shop.night(0)
    web.deliver(1, [3]).courier.deliver(*sketched)
    assert "Warning" not in shop.night(1).err
    assert (shop.counts("Rolling")[-1], left(shop)) == (3, [])


def test_a_sweep_that_is_cut_off_brings_no_older_delivery_back(shop, monkeypatch):
    web = Pipeline(shop).deliver(0, [1, 2, 3]).deliver(0, [1])
    delete, budget = pieces.Folder(".").raw.delete.__func__, [0]

    def failing(store, name):
        if name.startswith("deliveries/"):
            if not budget[0]:
                raise OSError(5, "Input/output error")
            budget[0] -= 1
        delete(store, name)

    monkeypatch.setattr("dpsketch_beam.storage.store.Store.delete", failing)
    while len(left(shop)) > 1:
        budget[0] = 1
        shop.night(0, status=2)
    budget[0] = 100
    web.deliver(1, [])
    assert shop.night(1).counts("Rolling")[-1] == 1


@pytest.mark.parametrize(
    ("suffix", "harm", "message"),
    [
        ("piece", lambda path: path.unlink(), "lacks some of its files"),
        ("piece", lambda path: path.write_bytes(path.read_bytes()[:-1]), "is damaged"),
        ("manifest", lambda path: path.write_bytes(path.read_bytes()[:-1]), "is damaged"),
    ],
)
def test_a_damaged_delivery_is_no_whole_day(shop, suffix, harm, message):
    web = Pipeline(shop).deliver(0, [1])
    harm(next(shop.raw.glob(f"deliveries/web/*.{suffix}")))
    assert message in shop.night(0, "--empty-day", day(0), status=2).err
    web.deliver(0, [1, 2])
    assert shop.night(0).counts("Total") == [2]


def test_a_delivery_under_other_settings_is_refused_by_name(shop, monkeypatch):
    shop.edit("[events]", '[events]\nwhere = "device=web"')
    other = Pipeline(shop).deliver(0, [1])
    shop.edit('where = "device=web"', "")
    assert "other settings (events.where has changed" in shop.refused("--through", day(0))
    web = Pipeline(shop).deliver(0, [1, 2])
    shop.night(0)
    other.deliver(0, [1])
    web.deliver(1, [])
    assert "Another delivery of that day does." in shop.night(1).err
    assert shop.counts("Rolling")[-1] == 2
    eight_days_pass(monkeypatch)
    assert left(shop.night(1)) == []


def test_deliveries_outlast_an_edit_before_the_first_row(new_shop):
    shop = with_pipelines(new_shop("shop", HEAD + metric("Week", "active", "1w", by=["country"])))
    shop.edit("2025-01-11", "2025-02-01")
    web = Pipeline(shop).deliver(0, [1])
    assert shop.night(0).out == "No row is due.\n"
    shop.edit("[events]", "[events]\nhistory_from = 2024-12-31")
    for at in (-1, 1, 2, 3, 4):
        web.deliver(at, [at + 1])
    add(shop, PHONES)
    assert 'was made without metric "Phones"' in shop.refused("--through", day(4))
    shop.edit(PHONES, "")
    assert shop.night(4).counts("Week", "NO") == [6]


def test_a_new_metric_waits_for_every_pipeline_and_stops_no_other(shop):
    shop.edit('["web"]', '["web", "app"]')
    web, app = Pipeline(shop).deliver(0, [1]), Pipeline(shop, "app").deliver(0, [2])
    add(shop.night(0), PHONES + metric("All", "active", "1d") + ratio("Phones", "All"))
    assert 'metric "Phones" waits' in shop.command("--dry-run").out
    web = Pipeline(shop).deliver(1, [1])
    app.deliver(1, [2])
    assert 'metric "Phones" waits. The pipeline app does not' in shop.night(1, "--prune").err
    assert (shop.counts("All"), shop.rows("Phones"), shop.rows("Share")) == ([2], [], [])
    web.deliver(2, [1]).deliver(3, [1, 3])
    app.deliver(2, [2])
    Pipeline(shop, "app").deliver(3, [2])
    assert shop.night(3).counts("All") == [2, 2, 3]
    assert [(at["window_start"][:10], round(at["estimate"])) for at in shop.rows("Phones")] == [
        (day(3), 3)
    ]
    assert len(shop.rows("Share")) == 1
    web.deliver(4, [1])
    app.deliver(4, [2])
    assert 'app was made without metric "Phones"' in shop.refused("--through", day(4))


def test_a_new_series_waits_for_its_history_and_for_the_stream(shop):
    stream = Pipeline(shop, is_stream=True).deliver(0, [1]).deliver(1, [2])
    add(shop.night(1), metric("New phones", "new", "1d", where="device=phone"))
    backfill = Pipeline(shop).deliver(1, [2])
    assert "The pipeline web does not deliver" in shop.night(1).err
    stream.deliver(2, [3])
    stream = Pipeline(shop, is_stream=True).deliver(3, [1])
    assert f"Deliver them again from {day(0)}" in shop.night(3, "--prune").err
    backfill.deliver(0, [1]).deliver(2, [3])
    stream.deliver(4, [1, 2, 3, 4])
    assert shop.night(4).counts("New phones") == [1]
    assert shop.counts("Total") == [1, 2, 3, 3, 4]


def test_an_old_and_a_new_stream_may_run_side_by_side(shop, monkeypatch):
    old = Pipeline(shop, is_stream=True).deliver(0, [1])
    add(shop.night(0), PHONES)
    new = Pipeline(shop, is_stream=True)
    old.deliver(1, [1, 2]), new.deliver(1, [2])
    assert shop.night(1).night(1).counts("Daily", "NO") == [1, 2]
    new.deliver(2, [1]), old.deliver(2, [])
    assert shop.night(2).counts("Phones") == [1]
    old.deliver(3, [1, 2, 3]), new.deliver(3, [1, 2, 3])
    assert shop.night(3).counts("Phones") == [1, 3]
    eight_days_pass(monkeypatch)
    assert left(shop.night(3)) == []


def test_a_renamed_series_goes_on_after_pruning(shop):
    shop.edit(metric("Rolling", "active", "2d", every="1d"), "")
    web = Pipeline(shop).deliver(0, [1])
    shop.night(0, "--prune").edit('"Total"', '"So far"')
    assert "waits" not in shop.night(0).err
    web.deliver(1, [1, 2])
    assert shop.night(1).counts("So far") == [2]


def test_a_bound_is_sampled_once_over_all_deliveries(shop):
    shop.edit("[keys]", "max_keys_per_id = 1\n[keys]")
    shop.edit('["web"]', '["web", "app"]')
    for name, country in (("web", "NO"), ("app", "SE")):
        Pipeline(shop, name).deliver(0, [], batch_of((id, country, "", 0) for id in range(20)))
    assert shop.night(0).counts("Daily", "NO")[0] + shop.counts("Daily", "SE")[0] == 20


def test_another_folder_is_not_taken_over(shop):
    (shop.raw / "days").mkdir(parents=True)
    (shop.raw / "days/mine.txt").touch()
    for _ in range(2):
        with pytest.raises(DpSketchError, match="not a report's"):
            Pipeline(shop)


def test_pipelines_join_files_and_then_take_their_place(new_shop):
    shop = new_shop("shop", TEXT)
    for at in range(3):
        shop.write_day(at, [(at, "NO", "phone", at)])
    shop.night(0).edit(FILES, f'{FILES}\npipelines = "web"')
    web = Pipeline(shop).deliver(1, [1, 5])
    add(shop, PHONES)
    assert shop.night(1).counts("Daily", "NO") == [1, 2]
    web = Pipeline(shop).deliver(2, [6])
    assert shop.night(2).counts("Phones") == [2]
    assert shop.night(2).err == ""
    shop.edit(FILES, "")
    web.deliver(3, [7])
    assert shop.night(3).counts("Total") == [1, 3, 5, 6]
    shop.edit('pipelines = "web"', FILES)
    shop.write_day(4, [(8, "NO", "phone", 4)])
    assert shop.night(4).counts("Total")[-1] == 7


def test_pipelines_whose_ids_have_two_forms_are_refused(shop):
    shop.edit('["web"]', '["web", "app"]')
    table = batch_of([(1, "NO", "web", 0)])
    as_bytes = table.set_column(0, "user", pa.array([bytes(16)], pa.binary(16)))
    Pipeline(shop).deliver(0, [1]), Pipeline(shop, "app").deliver(0, [], as_bytes)
    assert "would count twice" in shop.refused("--through", day(0))


def test_a_stored_delivery_of_version_1_is_taken_in(new_shop):
    """If this fails, mend the library. A running stream may be of an earlier release."""
    shop = new_shop("shop")
    shutil.copytree(FIXTURES / "report-delivered-v1", shop.root, dirs_exist_ok=True)
    assert (shop.night(1).counts("Daily", "NO"), shop.counts("Total")) == ([2, 0], [2, 2])


@pytest.mark.long
def test_a_folder_in_a_bucket(shop, s3_bucket):
    shop.edit('"out"', f'"{s3_bucket.url}/report"')
    Pipeline(shop).deliver(0, [1])
    assert shop.night(0).out.startswith("Released")
    assert pieces.Folder(f"{s3_bucket.url}/report").raw.names("deliveries/") == []


def test_a_name_must_be_fit_for_a_folder(shop):
    shop.edit('["web"]', '["../web"]')
    assert "events.pipelines has the name '../web'" in shop.refused("--dry-run")
