"""Fuzz the time reader: python fuzz/fuzz_times.py -max_total_time=60

A time is either refused, or means the same alone, beside others, and to the text parser.
"""

import sys

import atheris
import numpy as np
import pyarrow as pa

with atheris.instrument_imports(include=["dpsketch_beam.events", "dpsketch_beam.periods"]):
    from dpsketch_beam.events import ReadOptions
    from dpsketch_beam.events.time_text import TimeParser
    from dpsketch_beam.events.times import TimeReader
    from dpsketch_beam.periods import Period, instants_from_wall
    from dpsketch_beam.tables.text_cells import PADDING, CellError

EXAMPLES = [
    "",
    "2013-01-31T09:30:00.123456789-05:00",
    "2013-11-03 01:30:00",
    "2013-01-31",
    "20130131T0930Z",
    "20130131",
    "Thu, 31 Jan 2013 09:30:00 GMT",
    "1/31/2013 9:30 PM",
    "03.04.13",
    "Thu Jan 31 09:30:00 CET 2013",
    "Thu Jan 31 2013 09:30:00 GMT+0100 (Central European Standard Time)",
    "[31/Jan/2013:09:30:00 +0000]",
    "2013-01-31 09:30:00.000 America/New_York",
    "2013-01-31T09:30+01:00[Europe/Oslo]",
    "2013 1 31 9",
    "2013",
    "1359624600",
    "1359624600.25",
    "1359624600123456789",
]


def edited_example(source: atheris.FuzzedDataProvider) -> str:
    text: str = source.PickValueInList(EXAMPLES)
    for _ in range(source.ConsumeIntInRange(0, 3)):
        start = source.ConsumeIntInRange(0, len(text))
        end = start + source.ConsumeIntInRange(0, 4)
        inserted = source.ConsumeBytes(source.ConsumeIntInRange(0, 4)).decode(errors="ignore")
        text = text[:start] + inserted + text[end:]
    return text


def read(texts: list[str], options: ReadOptions) -> list[int | None] | None:
    column = pa.array(texts)
    try:
        return list(TimeReader(options, lambda: [column]).read(column).cast(pa.int64()).to_pylist())
    except CellError:
        return None


def check(data: bytes) -> None:
    source = atheris.FuzzedDataProvider(data)
    options = ReadOptions(
        timezone=source.PickValueInList(["UTC", "America/New_York", "Pacific/Apia"]),
        date_order=source.PickValueInList([None, "dmy", "mdy"]),
        epoch_unit=source.PickValueInList([None, "s", "ms", "ns"]),
    )
    text, neighbour = edited_example(source), edited_example(source)
    alone, together = read([text], options), read([text, neighbour], options)
    if alone is None or (micros := alone[0]) is None:
        return
    assert together is None or together[0] == micros
    moment = TimeParser(options, lambda: None).parse(text.strip(PADDING))
    assert instants_from_wall(np.array([moment.micros]), moment.zone)[0] == micros
    window = Period(1, "d", options.timezone).window_at(micros)
    assert window.start <= micros < window.end


if __name__ == "__main__":
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
