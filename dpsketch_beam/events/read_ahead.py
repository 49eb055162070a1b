"""Decodes sources in threads while the caller works. Arrow releases the GIL as it decodes."""

import os
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TypeVar

_Source = TypeVar("_Source")
_Item = TypeVar("_Item")

# One thread consumes what all these decode, so more would only hold more memory.
_MOST_THREADS = 4
_WAITING_ITEMS = 8


class _Finished:
    """A thread sends this when it ends, with its error if it failed."""

    def __init__(self, error: BaseException | None) -> None:
        self.error = error


def read_ahead(
    sources: Sequence[_Source], read: Callable[[_Source], Iterable[_Item]]
) -> Generator[_Item, None, None]:
    """Yield every item of every source, in no fixed order. Only a few wait in memory at once.

    The first error is raised here. The threads have ended by the time this generator has.
    """
    cores = _usable_cores()
    if cores == 1:
        yield from (item for source in sources for item in read(source))
        return
    unread, is_unwanted = deque(sources), threading.Event()
    ready: queue.Queue[_Item | _Finished] = queue.Queue(_WAITING_ITEMS)

    def work() -> None:
        try:
            while not is_unwanted.is_set():
                try:
                    source = unread.popleft()
                except IndexError:
                    break
                for item in read(source):
                    ready.put(item)
                    if is_unwanted.is_set():
                        break
        except BaseException as error:  # noqa: BLE001  The caller raises it.
            ready.put(_Finished(error))
        else:
            ready.put(_Finished(None))

    running = min(cores, len(sources), _MOST_THREADS)
    # They are daemons, so that a caller that fails and keeps this generator can still exit.
    for _ in range(running):
        threading.Thread(target=work, name="dpsketch-read", daemon=True).start()
    try:
        while running:
            item = ready.get()
            if not isinstance(item, _Finished):
                yield item
                continue
            running -= 1
            if item.error is not None:
                raise item.error
    finally:
        is_unwanted.set()
        while running and not sys.is_finalizing():
            running -= isinstance(ready.get(), _Finished)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
