"""Reading web servers' access logs: the common and combined formats, and W3C's extended one."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.files import EventSource, open_contents
from dpsketch_beam.events.formats.nested_columns import find_paths
from dpsketch_beam.events.lines import Chunk, read_chunks
from dpsketch_beam.events.names import could_be_name
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import LineError, RawRows, line_among
from dpsketch_beam.tables.text_cells import first_true, null_unless

MAX_W3C_FIELDS = 200

ACCESS_LOG_START = re.compile(rb'\s*(?:\S+ ){3,6}\[\d\d/\w{3}/\d{4}:[^\]]{8,20}\] "')
W3C_LOG_START = re.compile(rb"(?:#[^\r\n]*[\r\n]+)*?#Fields:")

_QUOTED = r'(?:[^"\\]|\\.)'
_WORD = r'(?:[^"\\ ]|\\.)'
_ACCESS_LINE = (
    # A site's name has a letter, so a second address before the client's is refused.
    r"^(?:(?P<host>[\w.-]*[A-Za-z][\w.-]*(?::\d+)?) )??(?P<ip>[^ ,]+) (?P<ident>-|[a-z][\w-]*) "
    r"(?P<user>.+?) \[(?P<time>[^\[\]]+)\] "
    rf'"(?P<request>(?P<method>[A-Z]+) (?P<url>(?P<path>(?:[^"\\ ?]|\\.)*){_WORD}*)'
    rf'(?: (?P<protocol>{_WORD}+))?|{_QUOTED}*)" (?P<status>\d\d\d|-) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referrer>{_QUOTED}*)" "(?P<agent>{_QUOTED}*)"(?: .*)?| [^"].*| "{_QUOTED}*"| )?$'
)
_GROUP = re.compile(r"\?P<(\w+)>")
_FIELDS_DIRECTIVE = b"#Fields:"
# A quote that does not wrap a whole field is ordinary text, as IIS writes it.
_W3C_SPACED_FIELD = r'"(?:[^"]|"")*"|[^ ]+'


class _Lines(NamedTuple):
    texts: pa.Array
    numbers: NDArray[np.intp]

    def slice(self, start: int, stop: int) -> "_Lines":
        return _Lines(self.texts[start:stop], self.numbers[start:stop])


def check_access_log(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    _fields_for(_GROUP.findall(_ACCESS_LINE), wanted)


def read_access_log(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    fields = _fields_for(_GROUP.findall(_ACCESS_LINE), wanted)
    pattern = _GROUP.sub(
        lambda group: group[0] if group[1] in fields.values() else "?:", _ACCESS_LINE
    )
    with open_contents(source) as contents:
        for lines in map(_filled_lines, read_chunks(contents, options.encoding)):
            cells = _extracted(lines, [pattern], fields, "not in the common or combined log format")
            yield RawRows(cells, partial(_place_in, lines), contents.stored_bytes_read)


def check_w3c_log(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    next(read_w3c_log(source, wanted, options), None)


def read_w3c_log(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    """Each #Fields line names the columns of the rows up to the next."""
    names: list[str] = []
    with open_contents(source) as contents:
        for lines in map(_filled_lines, read_chunks(contents, options.encoding)):
            directives = pc.indices_nonzero(pc.starts_with(lines.texts, "#")).to_pylist()
            start = 0
            for stop in [*directives, len(lines.texts)]:
                if start < stop:
                    rows = lines.slice(start, stop)
                    cells = _w3c_cells(rows, names, wanted)
                    yield RawRows(cells, partial(_place_in, rows), contents.stored_bytes_read)
                for text in lines.texts[stop : stop + 1].to_pylist():
                    if text.startswith(_FIELDS_DIRECTIVE):
                        names = _w3c_names(text, int(lines.numbers[stop]))
                        _fields_for(names, wanted)
                start = stop + 1
    if not names:
        raise FormatError("no #Fields line names the columns. Check --input-format.")


def _w3c_names(directive: bytes, line: int) -> list[str]:
    names = directive.removeprefix(_FIELDS_DIRECTIVE).decode(errors="replace").split()
    # A row may follow on the same line, if a file was cut short and another joined to it.
    if not 0 < len(names) <= MAX_W3C_FIELDS or not all(map(could_be_name, names)):
        raise LineError(line, f"#Fields must list from 1 to {MAX_W3C_FIELDS} names. Mend the line.")
    return names


def _w3c_cells(rows: _Lines, names: list[str], wanted: Wanted) -> dict[Slot, pa.Array]:
    if not names:
        raise LineError(int(rows.numbers[0]), "a row before any #Fields line. Add that line.")
    fields = _fields_for(names, wanted)
    groups = {slot: f"field{names.index(name)}" for slot, name in fields.items()}
    # In a line with tabs, as CloudFront writes them, spaces are ordinary text.
    patterns = [
        "^"
        + separator.join(
            f"(?P<field{at}>{field})" if f"field{at}" in groups.values() else f"(?:{field})"
            for at in range(len(names))
        )
        + "[ \t]*$"
        for separator, field in (("\t", "[^\t]*"), (" +", _W3C_SPACED_FIELD))
    ]
    cells = _extracted(rows, patterns, groups, f"not the {len(names)} fields that #Fields names")
    for slot, name in fields.items():
        cells[slot] = _unquoted(cells[slot])
        if slot.role == "time" and name.lower() == "time":  # The format says that it is UTC.
            cells[slot] = pc.replace_substring_regex(cells[slot], r"^([\d:.]+:[\d.]+)$", r"\1Z")
    return cells


def _unquoted(texts: pa.Array) -> pa.Array:
    if not pc.starts_with(texts, '"').true_count:
        return texts
    cells = texts.view(pa.binary())
    inside = pc.replace_substring(pc.binary_slice(cells, 1, -1), '""', '"')
    is_quoted = pc.match_substring_regex(cells, r'^"(?:[^"]|"")*"$')
    return pc.if_else(is_quoted, inside, cells).view(pa.string())


def _fields_for(names: Sequence[str], wanted: Wanted) -> dict[Slot, str]:
    paths = find_paths([(name,) for name in names], wanted)
    return {slot: path[0] for slot, path in paths.items()}


def _filled_lines(chunk: Chunk) -> _Lines:
    """As bytes, since text that is not UTF-8 matters only in the cells that are read."""
    texts = pa.array([text for _, text in chunk.numbered_lines()], pa.binary())
    filled = pc.indices_nonzero(pc.match_substring_regex(texts, r"\S"))
    return _Lines(texts.take(filled), filled.to_numpy().astype(np.intp) + chunk.first_line)


def _extracted(
    lines: _Lines, patterns: Sequence[str], groups: dict[Slot, str], problem: str
) -> dict[Slot, pa.Array]:
    """Each line is read by the first pattern that fits it. A dash is a missing cell."""
    matches = pc.coalesce(*(pc.extract_regex(lines.texts, pattern) for pattern in patterns))
    if matches.null_count:
        line = int(lines.numbers[first_true(matches.is_null())])
        raise LineError(line, f"{problem}. The file may be truncated. Mend or remove the line.")
    cells = {slot: pc.struct_field(matches, group) for slot, group in groups.items()}
    return {
        slot: null_unless(pc.not_equal(column, b"-"), column).view(pa.string())
        for slot, column in cells.items()
    }


def _place_in(lines: _Lines, row: int) -> str:
    return line_among(lines.numbers.tolist(), row)
