"""Notices a loop that counts each group of a table by itself."""

import sys
import warnings
import weakref
from types import CodeType
from typing import Any

_last_frames: weakref.WeakKeyDictionary[CodeType, dict[int, weakref.ref[Any]]]
_last_frames = weakref.WeakKeyDictionary()


def warn_if_looped(frame: Any) -> None:
    """Warns when one place in the user's program passes a second table.

    It is no error, since the tables may be a public list, such as one file a day.
    """
    caller = sys._getframe(2)
    places = _last_frames.setdefault(caller.f_code, {})
    last, places[caller.f_lasti] = places.get(caller.f_lasti), weakref.ref(frame)
    if last is not None and last() is not frame:
        warnings.warn(
            "count_distinct is being called on one table after another. If they are the groups "
            "of one table, as from groupby, the results are not private: they show which groups "
            "exist, and each guarantee covers its own call alone. Pass the whole table once, and "
            "name the columns with key=.",
            stacklevel=3,
        )
