"""Cuts and filters: which events were left out of sketches, and how a result says so.

A cut gives some key columns a list of values. Events with any other value there were left out, so
the sketches cannot tell that such a key is empty, nor give a total over all keys.
"""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dpsketch_beam.errors import MismatchError
from dpsketch_beam.release.keys import key_text

if TYPE_CHECKING:  # Commands that read no events start sooner without pyarrow.
    from dpsketch_beam.tables.filters import Filter

Cut = Mapping[str, Sequence[str]]
DIFFERING = "differs by file: "
_MOST_NAMED = 20
_NEEDS_NO_QUOTES = re.compile(r"\w([\w .:/@+-]*\w)?")
# Python stores a boolean key as 1 or 0, and files spell it as a word.
_BOOLEANS = {"true": "1", "false": "0"}


def cut_columns(key_columns: Sequence[str] | None) -> tuple[str, ...]:
    """Lists the names that a cut gives to key columns. A file need not name its one key column."""
    return tuple(key_columns or ("key",))


def cut_to(keys: Collection[Any] | None, key_columns: Sequence[str] | None) -> Cut | None:
    """Gives the values that a list of keys has in each column. Several columns make tuples."""
    if keys is None:
        return None
    names = cut_columns(key_columns)
    columns = zip(*keys, strict=True) if len(names) > 1 else [keys]
    texts = (tuple(sorted(set(map(key_text, values)))) for values in columns)
    return dict(zip(names, texts, strict=True))


def filter_texts(filters: Iterable["Filter"], id_columns: str | Iterable[str]) -> tuple[str, ...]:
    """Words filters as headers and result rows state them. Those are shown, so they name no id."""
    secret = {id_columns} if isinstance(id_columns, str) else set(id_columns)
    texts = {
        each.column
        + ("!=" if each.is_negated else "=")
        + ("(listed ids)" if each.column in secret else _values_text(each.values))
        for each in filters
    }
    return tuple(sorted(texts))


def cut_texts(cut: Cut | None) -> tuple[str, ...]:
    """Words a cut as filters. A long list is given by its length."""
    return tuple(
        f"{column}=({len(values):,} listed values)"
        if len(values) > _MOST_NAMED
        else f"{column}={_values_text(sorted(values))}"
        for column, values in sorted((cut or {}).items())
    )


def joined_filters(stated: Iterable[Iterable[str]]) -> tuple[str, ...]:
    """Lists the filters that all the files state, and then a text that tells how they differ."""
    distinct = set(map(frozenset, stated))
    common = frozenset.intersection(*distinct) if distinct else frozenset()
    if len(distinct) < 2:
        return tuple(sorted(common))
    own = sorted(" and ".join(sorted(each - common)) or "(none stated)" for each in distinct)
    shown = " | ".join(own[:_MOST_NAMED]) + " | ..." * (len(own) > _MOST_NAMED)
    return (*sorted(common), DIFFERING + shown)


def joined_cut(
    cuts: Sequence[Cut], concurrent: Iterable[Collection[int]], wanted: Cut | None
) -> Cut | None:
    """Joins the files' cuts within `wanted`, and refuses a key whose count would be too low.

    An empty cut leaves nothing out. `concurrent` has, for each stretch of time, the places in
    `cuts` of the files that cover it. Those must all hold a key, unless they share no key at all:
    then they are shards, and one of them must hold it.
    """
    columns = sorted({column for cut in cuts for column in cut})
    if wanted is None:
        everywhere = [name for name in columns if all(name in cut for cut in cuts)]
        wanted = {name: sorted({each for cut in cuts for each in cut[name]}) for name in everywhere}
    held = [{name: frozenset(map(_plain, cut[name])) for name in cut} for cut in cuts]
    kinds = [_by_holders(name, wanted.get(name, [None]), held) for name in columns]
    for places in concurrent:
        are_shards = all(_are_apart(held[a], held[b]) for a, b in itertools.combinations(places, 2))
        for kind in itertools.product(*(each.items() for each in kinds)):
            holders = set(places).intersection(*(own for own, _ in kind))
            if not holders or (len(holders) < len(places) and not are_shards):
                key = dict(zip(columns, (value for _, value in kind), strict=True))
                raise _cut_error(key, cuts[min(set(places) - holders)])
    return {name: tuple(sorted(set(values))) for name, values in wanted.items()} or None


def _by_holders(
    column: str, values: Iterable[str | None], held: Sequence[Mapping[str, frozenset[str]]]
) -> dict[frozenset[int], str | None]:
    """Picks a value for each set of cuts that hold some.

    None stands for a value that none lists.
    """
    found: dict[frozenset[int], str | None] = {}
    for value in values:
        text = value and _plain(value)
        holders = (at for at, cut in enumerate(held) if column not in cut or text in cut[column])
        found.setdefault(frozenset(holders), value)
    return found


def _are_apart(first: Mapping[str, frozenset[str]], second: Mapping[str, frozenset[str]]) -> bool:
    return any(first[name].isdisjoint(second[name]) for name in first.keys() & second.keys())


def _cut_error(key: Mapping[str, str | None], cut: Cut) -> MismatchError:
    named = [f"{name}={_values_text([value])}" for name, value in key.items() if value is not None]
    return MismatchError(
        f"sketches here were cut to {' and '.join(cut_texts(cut))}, so the count of "
        f"{' and '.join(named) if len(named) == len(key) else 'any other key'} would be too low. "
        "Choose keys that every file holds (--keys), or sketch the events again."
    )


def _plain(value: str) -> str:
    return _BOOLEANS.get(value, value)


def _values_text(values: Iterable[str]) -> str:
    return ",".join(
        value if _NEEDS_NO_QUOTES.fullmatch(value) else '"' + value.replace('"', '""') + '"'
        for value in values
    )
