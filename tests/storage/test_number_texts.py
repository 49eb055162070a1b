import json

import numpy as np

from dpsketch_beam.storage.result_columns import CodedColumn, json_chunks


def test_many_numbers_are_spelled_as_json_spells_each():
    draws = np.random.default_rng(0)
    values = draws.normal(size=5000) * 10.0 ** draws.integers(-8, 20, 5000)
    values = [None, 0.0, 1e-4, 1e15, 1e16, *values.tolist(), *values.round(2).tolist()]
    column = CodedColumn(values, np.arange(len(values)))
    lines = b"".join(json_chunks({"estimate": column, "rate": column})).decode().splitlines()
    rows = [{"estimate": None}, *({"estimate": each, "rate": each} for each in values[1:])]
    assert lines == list(map(json.dumps, rows))
