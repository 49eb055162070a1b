"""Reads access logs: the common and combined formats, Amazon's load balancers', and W3C's."""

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
from dpsketch_beam.events.names import could_be_name, find_name
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import LineError, RawRows, line_among
from dpsketch_beam.tables.text_cells import first_true, null_unless

MAX_W3C_FIELDS = 200

ACCESS_LOG_START = re.compile(
    rb'\s*(?:\S+ )?(?:\S+, ){0,20}(?:\S+ ){3,6}\[\d\d/\w{3}/\d{4}:[^\]]{8,20}\] "'
)
LOAD_BALANCER_START = re.compile(
    rb'\s*(?:\w+ )?\d{4}-\d\d-\d\dT[\d:.]+Z \S+ \S+:\d+ \S+ (?:[-\d.]+ ){7}"'
)
W3C_LOG_START = re.compile(rb"(?:#[^\r\n]*[\r\n]+)*?#Fields:")

_QUOTED = r'(?:[^"\\]|\\.)'
_WORD = r'(?:[^"\\ ]|\\.)'
_ACCESS_LINE = (
    # A site's name has a letter, so a second address before the client's is refused.
    r"^(?:(?P<host>[\w.-]*[A-Za-z][\w.-]*(?::\d+)?) )??"
    # Behind proxies, the client's address is followed by theirs.
    r"(?P<ip>[^ ,]+)(?:, ?[^ ,]+)* (?P<ident>-|[a-z][\w-]*) "
    r"(?P<user>.+?) \[(?P<time>[^\[\]]+)\] "
    rf'"(?P<request>(?P<method>[A-Z]+) (?P<url>(?P<path>(?:[^"\\ ?]|\\.)*){_WORD}*)'
    rf'(?: (?P<protocol>{_WORD}+))?|{_QUOTED}*)" (?P<status>\d\d\d|-) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referrer>{_QUOTED}*)" "(?P<agent>{_QUOTED}*)"(?: .*)?| [^"].*| "{_QUOTED}*"| )?$'
)
# Amazon's application and classic load balancers write an address with its port.
_LOAD_BALANCER_LINE = (
    r"^(?:\w+ )?(?P<time>\d{4}-\d\d-\d\dT[\d:.]+Z) [^ ]+ \[?(?P<ip>[^ \]]+)\]?:\d+ [^ ]+ "
    r"(?:[-\d.]+ ){3}(?P<status>\d+|-) (?:\d+|-) (?:\d+|-) (?P<bytes>\d+|-) "
    r'"(?P<request>(?P<method>[A-Z]+) (?P<url>(?:\w+://(?P<host>[^"\\ /?]*))?'
    rf'(?P<path>(?:[^"\\ ?]|\\.)*){_WORD}*)(?: (?P<protocol>{_WORD}+))?|{_QUOTED}*)" '
    rf'"(?P<agent>{_QUOTED}*)"(?: .*)?$'
)
_FORWARDED_FOR = "forwarded_for"
_IPV4, _IPV6 = r"\d{1,3}(?:\.\d{1,3}){3}", r"[0-9A-Fa-f]{0,4}:[0-9A-Fa-f]{0,4}:[0-9A-Fa-f:.]*"
_AFTER_BYTES = rf'^[^"]*"{_QUOTED}*" [^ ]+ [^ ]+'
_AFTER_AGENT = rf'{_AFTER_BYTES} "{_QUOTED}*" "{_QUOTED}*"'
_FIRST_ADDRESS = rf"(?:unknown, ?)*(?P<{_FORWARDED_FOR}>{_IPV4}|{_IPV6})"
# The field follows the agent, as in nginx's default, or is quoted and last. An address with a port
# at the end of a line is that of the server behind the proxy, so it is not taken.
_FORWARDED_LINES = (
    rf'{_AFTER_AGENT} "(?:unknown, ?)*(?P<{_FORWARDED_FOR}>{_IPV4})(?::\d+)?[,"]',
    rf'{_AFTER_AGENT} "\[?{_FIRST_ADDRESS}(?:\]:\d+)?[,"]',
    rf'{_AFTER_BYTES}(?: "{_QUOTED}*" "{_QUOTED}*"(?: .*)?)? "{_FIRST_ADDRESS}(?:,[^"]*)?" *$',
    rf"{_AFTER_AGENT} {_FIRST_ADDRESS}(?:, ?[^ ,]+)* *$",
)
_GROUP = re.compile(r"\?P<(\w+)>")
_ACCESS_COLUMNS = (*_GROUP.findall(_ACCESS_LINE), _FORWARDED_FOR)
_FIELDS_DIRECTIVE = b"#Fields:"
# A quote that does not wrap a whole field is ordinary text, as IIS writes it.
_W3C_SPACED_FIELD = r'"(?:[^"]|"")*"|[^ ]+'


class _Lines(NamedTuple):
    texts: pa.Array
    numbers: NDArray[np.intp]

    def slice(self, start: int, stop: int) -> "_Lines":
        return _Lines(self.texts[start:stop], self.numbers[start:stop])


def check_access_log(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    _fields_for(_ACCESS_COLUMNS, wanted)


def read_access_log(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    fields = _fields_for(_ACCESS_COLUMNS, wanted)
    problem = "not in the common or combined log format, nor in a load balancer's"
    with open_contents(source) as contents:
        for lines in map(_filled_lines, read_chunks(contents, options.encoding)):
            cells = _extracted(lines, [_ACCESS_LINE, _LOAD_BALANCER_LINE], fields, problem)
            forwarded = {slot: name for slot, name in fields.items() if name == _FORWARDED_FOR}
            if forwarded:
                cells |= _extracted(lines, _FORWARDED_LINES, forwarded, None)
            yield RawRows(cells, partial(_place_in, lines), contents.stored_bytes_read)


def check_w3c_log(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    """Read on until each column is named, since a later #Fields line may add one."""
    unseen = dict(wanted)
    names: list[str] = []
    for names, _, _ in _w3c_stretches(source, options):
        unseen = {slot: name for slot, name in unseen.items() if find_name(name, names) is None}
        if not unseen or not all(slot.may_be_absent for slot in unseen):
            break
    _fields_for(names, unseen)


def read_w3c_log(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    optional = {slot for slot in wanted if slot.may_be_absent}.union(dict(source.fixed_cells))
    for names, rows, stored_bytes_read in _w3c_stretches(source, options):
        absent = {slot for slot in optional if find_name(wanted[slot], names) is None}
        fields = _fields_for(names, {at: name for at, name in wanted.items() if at not in absent})
        if len(rows.texts):
            cells = dict.fromkeys(absent, pa.nulls(len(rows.texts), pa.string()))
            cells |= _w3c_cells(rows, names, fields)
            yield RawRows(cells, partial(_place_in, rows), stored_bytes_read)


def _w3c_stretches(
    source: EventSource, options: ReadOptions
) -> Iterator[tuple[list[str], _Lines, int]]:
    """Yield names, the rows under them (perhaps none), and the stored bytes read so far."""
    names: list[str] = []
    with open_contents(source) as contents:
        for lines in map(_filled_lines, read_chunks(contents, options.encoding)):
            directives = pc.indices_nonzero(pc.starts_with(lines.texts, "#")).to_pylist()
            start = 0
            for stop in [*directives, len(lines.texts)]:
                if names:
                    yield names, lines.slice(start, stop), contents.stored_bytes_read
                elif start < stop:
                    line = int(lines.numbers[start])
                    raise LineError(line, "a row before any #Fields line. Add that line.")
                for text in lines.texts[stop : stop + 1].to_pylist():
                    if text.startswith(_FIELDS_DIRECTIVE):
                        names = _w3c_names(text, int(lines.numbers[stop]))
                        yield names, lines.slice(0, 0), contents.stored_bytes_read
                start = stop + 1
    if not names:
        raise FormatError("no #Fields line names the columns. Check --input-format.")


def _w3c_names(directive: bytes, line: int) -> list[str]:
    names = directive.removeprefix(_FIELDS_DIRECTIVE).decode(errors="replace").split()
    # A row may follow on the same line, if a file was cut short and another joined to it.
    if not 0 < len(names) <= MAX_W3C_FIELDS or not all(map(could_be_name, names)):
        raise LineError(line, f"#Fields must list from 1 to {MAX_W3C_FIELDS} names. Mend the line.")
    return names


def _w3c_cells(rows: _Lines, names: list[str], fields: Wanted) -> dict[Slot, pa.Array]:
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
    """Lines stay bytes, since text that is not UTF-8 matters only in the cells that are read."""
    texts = pa.array([text for _, text in chunk.numbered_lines()], pa.binary())
    filled = pc.indices_nonzero(pc.match_substring_regex(texts, r"\S"))
    return _Lines(texts.take(filled), filled.to_numpy().astype(np.intp) + chunk.first_line)


def _extracted(
    lines: _Lines, patterns: Sequence[str], groups: dict[Slot, str], problem: str | None
) -> dict[Slot, pa.Array]:
    """Read each line by the first pattern that fits it. A dash is a missing cell.

    A line that fits none is refused with `problem`, or has missing cells if that is None.
    """
    nothing = pa.nulls(len(lines.texts), pa.binary())
    cells, is_unread = dict.fromkeys(groups, nothing), nothing.is_null()
    for pattern in patterns:
        if not is_unread.true_count:
            break
        # Each group that is captured makes the match slower.
        named = _GROUP.sub(lambda group: group[0] if group[1] in groups.values() else "?:", pattern)
        matches = pc.extract_regex(null_unless(is_unread, lines.texts), f"{named}(?P<end>)")
        is_unread = pc.and_(is_unread, matches.is_null())
        for slot, group in groups.items():
            if matches.type.get_field_index(group) >= 0:
                cells[slot] = pc.coalesce(cells[slot], pc.struct_field(matches, group))
    if problem is not None and is_unread.true_count:
        line = int(lines.numbers[first_true(is_unread)])
        raise LineError(line, f"{problem}. The file may be truncated. Mend or remove the line.")
    return {
        slot: null_unless(pc.not_equal(column, b"-"), column).view(pa.string())
        for slot, column in cells.items()
    }


def _place_in(lines: _Lines, row: int) -> str:
    return line_among(lines.numbers.tolist(), row)
