"""Events where they really live."""

import json
import shutil

import pyarrow.csv
import pytest
from deltalake import DeltaTable, write_deltalake

from tests.reports.shop import HEAD, day, metric

pytestmark = pytest.mark.usefixtures("no_noise")


def csv_of(shop, at):
    return shop.root / "events" / day(at) / "a.csv"


def test_days_in_a_bucket(shop, s3_bucket):
    shop.edit("events/{date}", s3_bucket.url + "/{date}")
    s3_bucket.put(f"{day(0)}/a.csv", csv_of(shop, 0).read_bytes())
    assert f"{day(1)}/*.csv" in shop.refused("--through", day(1))
    s3_bucket.put(f"{day(1)}/a.csv", csv_of(shop, 1).read_bytes())
    assert shop.night(1).counts("Total") == [10, 15]
    assert shop.night(1).err == ""


def test_a_delta_table_is_read_again_when_its_log_grows(shop):
    shop.edit("events/{date}/*.csv", "table")
    for at in range(3):
        write_deltalake(shop.root / "table", pyarrow.csv.read_csv(csv_of(shop, at)), mode="append")
    assert shop.night(1).night(1).err == ""
    DeltaTable(shop.root / "table").delete("user = 'u0'")
    assert shop.night(2).counts("Rolling") == [19]


def test_partition_folders_beside_a_report_whose_own_folder_looks_like_a_glob(new_shop):
    shop = new_shop("shop [1]")
    shop.edit("events/{date}/*.csv", "{date:y=%Y/m=%m/d=%d}")
    (first := shop.root / "y=2025/m=01/d=01/country=NO").mkdir(parents=True)
    (first / "a.csv").write_text(f"user,seen\nann,{day(0)}\n")
    assert shop.night(0).counts("Daily", "NO") == [1]
    shutil.move(first, first.with_name("country=SE"))
    assert shop.night(0).err.startswith("Read 1 event in")


def test_a_folder_in_a_bucket_serves_workers_that_keep_nothing(new_shop, s3_bucket):
    text = HEAD.replace('"out"', f'"{s3_bucket.url}/report"') + metric(
        "New", "new", "1d", by="country"
    )
    for at in range(2):
        worker = new_shop(f"worker-{at}", text)
        worker.write_day(at, [(id, "NO", "web", at) for id in range(10 + 5 * at)])
        assert f"{s3_bucket.url}/report/public/results.jsonl" in worker.night(at, "--prune").out
    rows = map(json.loads, s3_bucket.get("report/public/results.jsonl").splitlines())
    assert [round(row["estimate"]) for row in rows] == [10, 0, 5, 0]
