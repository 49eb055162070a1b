"""Ledgers in buckets, and the ledger of a report's stored days."""

import json
from pathlib import Path

import pytest

import dpsketch_beam as dps
from dpsketch_beam.storage.store import Store

SKETCH = "sketch events.csv --id user --out"


def test_sketches_in_a_bucket_have_a_ledger_beside_them(dpsketch, refused, s3_bucket, faulty_s3):
    faulty_s3.only_under, folder = "team/", f"{s3_bucket.url}/team"
    dpsketch(f"{SKETCH} {folder}/a")
    assert "there is no ledger" in refused(f"ledger {folder}")
    dpsketch(f"ledger {folder} --limit-epsilon 1.5")
    first, again = (dpsketch(f"estimate {folder}/* --epsilon 1 --format json").rows for _ in "12")
    assert again == [first[0] | {"recorded_at": again[0]["recorded_at"]}]
    assert "limits one id" in refused(f"count events.csv --id user --epsilon 1 --ledger {folder}")
    assert [row["source"] for row in dpsketch(f"ledger {folder}/a --format json").rows] == ["a"]
    assert dps.Ledger(folder).spent() == 1


def test_a_bucket_that_cannot_keep_a_ledger_costs_no_secret_key(dpsketch, s3_bucket, faulty_s3):
    dpsketch("keygen key")
    dpsketch(f"{SKETCH} a --sketch hll --key-file key")
    ask = f"estimate a --epsilon 1 --ledger {s3_bucket.url}"
    faulty_s3.ignores_conditions = True
    assert "conditional writes" in dpsketch(ask, status=2).err
    faulty_s3.ignores_conditions = False
    dpsketch(ask)


@pytest.fixture
def report(request, dpsketch, tmp_path):
    """Makes a report's folder, whose ledger limits an id to epsilon 1."""
    is_remote = getattr(request, "param", None) == "s3"
    top = Store(request.getfixturevalue("s3_bucket").url if is_remote else str(tmp_path))
    dpsketch(f"{SKETCH} {top.path('out/raw/days/all/1.sketch')}")
    dpsketch(f"ledger {top.path('limited')} --limit-epsilon 1")
    note = {"version": 1, "ledger": top.path("limited")}
    top.create("out/raw/ledger.json", json.dumps(note).encode())
    return top


@pytest.mark.parametrize("report", ["disk", "s3"], indirect=True)
def test_a_reports_days_spend_from_its_ledger_whichever_is_named(dpsketch, refused, report):
    day = report.path("out/raw/days/all/1.sketch")
    for command in (f"estimate {day}", f"publish {day} --out p", f"compare {day} {day}"):
        for named in ("", "--ledger other"):
            assert "limits one id" in refused(f"{command} --epsilon 2 {named}")
    dpsketch(f"estimate {day} --epsilon 0.5 --ledger other")
    dpsketch(f"estimate {day} --epsilon 0.25")
    dpsketch(f"estimate {day} --epsilon 0.25 --refresh --ledger {report.path('limited')}")
    assert [dps.Ledger(each).spent() for each in (report.path("limited"), "other")] == [1, 0.5]
    assert report.names("out/raw/days/") == ["out/raw/days/all/1.sketch"]
    for place in (day, report.path("out/raw/days/all")):
        assert "take 100%" in dpsketch(f"ledger {place}").out


def test_a_link_does_not_get_round_a_reports_ledger(refused, report, monkeypatch):
    Path("out/raw/days/all/1.sketch").rename("elsewhere.sketch")
    Path("out/raw/days/all/2.sketch").symlink_to(report.path("elsewhere.sketch"))
    assert "limits one id" in refused("estimate out/raw/days/all/2.sketch --epsilon 2")
    Path("elsewhere.sketch").rename("out/raw/days/all/1.sketch")
    Path("link").symlink_to("out/raw/days/all")
    assert "limits one id" in refused("estimate link/1.sketch --epsilon 2")
    monkeypatch.chdir("out/raw/days/all")
    assert "limits one id" in refused("estimate 1.sketch --epsilon 2")


def test_a_ledger_that_was_beside_the_days_before_still_counts(dpsketch, refused, report):
    ask, note = "estimate out/raw/days/all/1.sketch --budget 0.6", Path("out/raw/ledger.json")
    note.rename("aside")
    dpsketch(f"{ask} --epsilon 0.5")
    Path("aside").rename(note)
    assert "over the budget" in refused(f"{ask} --epsilon 0.2")


@pytest.mark.parametrize(
    ("note", "said"),
    [
        (None, "is not there"),
        ("", "is damaged"),
        ("[]", "is damaged"),
        ('{"version": 1, "ledger": "limited"}', "is damaged"),
        ('{"version": 2}', "newer version"),
    ],
)
def test_a_reports_ledger_that_cannot_be_found_stops_a_release(refused, report, note, said):
    Path("limited").unlink() if note is None else Path("out/raw/ledger.json").write_text(note)
    assert said in refused("estimate out/raw/days/all/1.sketch --epsilon 0.1 --ledger other")
