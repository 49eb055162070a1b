"""Sketch files in an S3 bucket, from the command line."""

import pytest

SKETCH = "sketch events.csv --id user --key site"


def test_sketches_go_to_a_bucket_and_come_back(dpsketch, refused, s3_bucket, tmp_path):
    url = s3_bucket.url
    s3_bucket.put("raw/")
    dpsketch(f"{SKETCH} --out {url}/raw/a")
    dpsketch(f"merge {url}/raw/* --out {url}/merged")
    ask = f"{url}/merged --keys a,b --epsilon 1e6"
    found = dpsketch(f"estimate {ask} --ledger l --format json").counts
    assert found == {("a", None): 30, ("b", None): 30}
    dpsketch(f"publish {url}/merged --keys a,b --epsilon 1 --ledger l --out {url}/public")
    assert len(dpsketch(f"estimate {url}/public --format json").rows) == 2
    assert dpsketch(f"inspect {url}/public --format json").rows[0]["state"] == "published"
    assert "would replace published" in refused(f"merge {url}/merged --out {url}/public")
    assert "is a folder" in refused(f"merge {url}/merged --out {url}/raw")
    assert s3_bucket.ever_written() == ["merged", "public", "raw/", "raw/a"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["events.csv", "l"]


def test_results_go_to_a_bucket(dpsketch, refused, s3_bucket):
    line = "count events.csv --id user --epsilon 1 --ledger l --out"
    assert "cannot reach" in refused(f"{line} s3://absent/out.csv")
    assert "there is no ledger" in refused("ledger l")
    for _ in range(2):
        dpsketch(f"{line} {s3_bucket.url}/out.parquet")
    assert set(s3_bucket.ever_written()) == {"out.parquet"}


def test_a_missing_bucket_is_refused_before_anything_is_spent(dpsketch, refused, s3_bucket):
    assert "cannot reach s3://absent/" in refused(f"{SKETCH} --out s3://absent/x")
    dpsketch(f"{SKETCH} --out raw")
    assert "cannot reach" in refused("publish raw --epsilon 1 --out s3://absent/x")
    assert "there is no ledger" in refused("ledger")


@pytest.mark.parametrize(
    "line",
    [
        "keygen s3://bucket/key",
        f"{SKETCH} --sketch hll --key-file s3://bucket/key --out raw",
    ],
)
def test_a_key_cannot_be_remote(refused, line):
    assert "must be on a local disk" in refused(line)
