import collections
import csv
import io
import zipfile

from pipelines import destination_drift
from tests.tolerances import normal_reach


def exact_clipped_months():
    flights = collections.defaultdict(list)
    with zipfile.ZipFile(destination_drift.packaged_flights()).open("flights.csv") as file:
        rows = csv.reader(io.TextIOWrapper(file))
        month, aircraft, destination = map(next(rows).index, ("month", "tailnum", "dest"))
        for row in rows:
            if row[aircraft] not in ("NA", ""):
                flights[f"2013-{row[month]:0>2}", row[aircraft]].append(row[destination])
    months = collections.defaultdict(collections.Counter)
    for (name, _), destinations in flights.items():
        for each in destinations:
            months[name][each] += min(1, 10 / len(destinations))
    return months


def test_the_drift_is_that_of_the_clipped_flights(tmp_path):
    output = tmp_path / "drift.csv"
    destination_drift.run(["--output", str(output), "--epsilon", "4"])
    rows = list(csv.DictReader(output.read_text().splitlines()))
    assert [row["to"] for row in rows] == [f"2013-{month:02}" for month in range(2, 13)]
    months = exact_clipped_months()
    for row in rows:
        before, after = months[row["from"]], months[row["to"]]
        truth = sum((before[each] - after[each]) ** 2 for each in {*before, *after})
        deviation = (float(row["high"]) - float(row["low"])) / 3.92
        assert abs(float(row["squared_distance"]) - truth) <= normal_reach(deviation) < truth * 5
