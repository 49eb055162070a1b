"""What the public files hold beside the rows' values."""

import pyarrow.parquet as pq

from tests.reports.shop import HEAD, metric


def test_a_withheld_key_leaves_no_trace_in_the_order_of_a_dictionary(new_shop, no_noise):
    head = HEAD.partition("[keys]")[0].replace("epsilon = 2.0", "epsilon = 20\nmax_keys_per_id = 1")
    shop = new_shop("shop", head + metric("Daily", "active", "1d", by=["country"]))
    shop.write_day(0, [(0, "zz", "web", 0), (1, "mm", "web", 0)])
    shop.write_day(1, [(id, "aa" if id % 2 else "zz", "web", 1) for id in range(200)])
    assert [row["key"] for row in shop.night(1).rows()] == ["aa", "zz"]
    (path,) = (shop.root / "out/public/rows").iterdir()
    keys = pq.read_table(path, read_dictionary=["key"])["key"]
    assert keys.chunk(0).dictionary.to_pylist() == ["aa", "zz"]
