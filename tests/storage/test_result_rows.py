import pytest

import dpsketch_beam as dps
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import NO_KEY, Group
from dpsketch_beam.storage.results import RowLabels, json_lines


@pytest.mark.parametrize(
    "labels",
    [
        RowLabels(),
        RowLabels("Asia/Tokyo", ("land",), covered=Window(5, 15), every="1d"),
        RowLabels(key_columns=("land", "age"), rollup=True, running=True, measure="m"),
    ],
)
def test_lines_are_the_rows_as_json(labels):
    keys = [NO_KEY, 'a"é\n', None, 7, b"\xff", (), ("NO",), ("NO", 1.5)]
    estimates = [dps.KorSketch().private_estimate(epsilon) for epsilon in (1, 2)]
    entries = [
        (Group(key, window), estimate)
        for key in keys
        for window in (None, Window(0, 10), Window(5, 10))
        for estimate in estimates
    ]
    rows = (labels.row(*entry, release=2) for entry in entries)
    assert list(labels.lines(entries, release=2)) == list(json_lines(rows))
