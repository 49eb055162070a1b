"""Spells each key one way, so that shards in different formats agree."""

import math
import unicodedata
from collections.abc import Callable
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.tables.text_cells import (
    MISSING_MARKS,
    CellError,
    as_text,
    bytes_of,
    plain,
    rewrite,
    tidy,
    wrong_type,
)

# As keys, these are as likely to be Namibia, North America or a real category.
_MISSING_KEYS = MISSING_MARKS - {"NA", "None"}


def key_reader() -> Callable[[pa.Array], pa.Array]:
    """Make a `read_keys` for one column's batches, which spells a recurring dictionary once."""
    last_stored = last_texts = pa.nulls(0)

    def spell(stored: pa.Array) -> pa.Array:
        nonlocal last_stored, last_texts
        if len(stored) == 0 or not stored.equals(last_stored):
            last_stored, last_texts = stored, _spell(stored)
        return last_texts

    return partial(_read_keys, spell=spell)


def read_keys(column: pa.Array) -> pa.Array:
    """Read keys as a dictionary of distinct texts, some perhaps unused. A missing key is ""."""
    return _read_keys(column, _spell)


def _read_keys(column: pa.Array, spell: Callable[[pa.Array], pa.Array]) -> pa.Array:
    if not pa.types.is_dictionary(column.type):
        column = plain(column)
        if pa.types.is_nested(column.type):
            raise wrong_type(column, "text or numbers")
        if column.type == pa.float16():  # Arrow cannot encode it.
            column = column.cast(pa.float32())
        column = column.dictionary_encode()
    stored, indices = column.dictionary, column.indices.cast(pa.int32())
    if len(stored) > len(indices):  # The work follows the rows, however large their dictionary.
        used = indices.dictionary_encode()
        stored, indices = plain(stored).take(used.dictionary), used.indices
    try:
        texts = spell(stored)
    except CellError as error:
        raise CellError(max(pc.index(indices, error.row).as_py(), 0), str(error)) from None
    is_respelled = not texts.equals(stored)
    if indices.null_count:
        if (missing := pc.index(texts, "").as_py()) < 0:
            missing, texts = len(texts), pa.concat_arrays([texts, pa.array([""])])
        indices = indices.fill_null(missing)
    if is_respelled:
        distinct = texts.dictionary_encode()
        if len(distinct.dictionary) < len(texts):
            texts, indices = distinct.dictionary, distinct.indices.take(indices)
    return pa.DictionaryArray.from_arrays(indices, texts)


def _spell(keys: pa.Array) -> pa.Array:
    keys = plain(keys)
    if pa.types.is_floating(keys.type):
        whole = [
            str(int(number)) if math.isfinite(number) and number == int(number) else None
            for number in keys.cast(pa.float64()).fill_null(math.nan).to_pylist()
        ]
        texts = pc.coalesce(pa.array(whole, pa.string()), keys.cast(pa.string()))
    else:
        texts = as_text(keys)
    texts = tidy(texts, _MISSING_KEYS).fill_null("")
    data = bytes_of(texts)
    if ((data[:-1] == ord(".")) & (data[1:] == ord("0"))).any():
        texts = pc.replace_substring_regex(texts, r"^(-?(?:0|[1-9][0-9]*))\.0+$", r"\1")
    # Any stretch of composed text is composed, so one look at all the cells is mostly enough.
    if (data < 0).any() and not unicodedata.is_normalized(
        "NFC", data.tobytes().decode(errors="replace")
    ):
        texts = rewrite(texts, r"[^\x00-\x{2ff}]", lambda text: unicodedata.normalize("NFC", text))
    return texts
