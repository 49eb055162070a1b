"""A report's stored days and seen cells: storing them, reading them back, and pruning them."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator
from datetime import date

from dpsketch_beam.errors import FormatError
from dpsketch_beam.metrics.cells import Pairs, union, without
from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.reports.day_files import DayRecipe, sampled_cells, suffix_of
from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.groups import Groups, KeySpace
from dpsketch_beam.reports.index import Batch, Index
from dpsketch_beam.reports.report_file import Keys
from dpsketch_beam.reports.sketching import Sketched
from dpsketch_beam.reports.sources import Task
from dpsketch_beam.reports.state import State, StoredFile
from dpsketch_beam.storage.cell_files import decode_cells

_MEND = "Restore it, or touch the event files that it came from, so that they are sketched again."
# Days that rolling windows will read again are held in memory, up to this many bytes.
_HELD_BYTES = 2**29


class DayWriter:
    """Stores batches for the entry of this number."""

    def __init__(self, folder: Folder, state: State, index: Index, entry: int) -> None:
        self._folder, self._state, self._index, self._entry = folder, state, index, entry

    def store(self, task: Task, sketched: Sketched, id_forms: Iterable[int]) -> set[date]:
        """Returns the days that have lost ids."""
        listing, earlier, index = task.listing, task.earlier, self._index
        batch = Batch(
            task.dated, task.pattern, listing.names, listing.version, listing.size, task.until
        )
        batch.days_with_events, batch.id_forms = sorted(sketched.days), sorted(id_forms)
        replaced = earlier if earlier and not task.is_added else None
        lost = set(replaced.days_with_events if replaced else ()) - sketched.days
        for breakdown, day, data in sketched.files:
            stem = f"days/{breakdown.name}/{day}.from-{task.dated or 'all'}."
            file = self._folder.put(stem, suffix_of(breakdown), data, self._entry)
            batch.days.setdefault(breakdown.name, {})[day] = file
            old = replaced and replaced.days.get(breakdown.name, {}).get(day)
            if old and old.digest != file.digest and self._loses_ids(breakdown, old, data):
                lost.add(day)
            for seen in self._state.seen.values():
                if seen.breakdown == breakdown.name and day < seen.done and day not in seen.late:
                    seen.late.append(day)
        if replaced:
            index.batches = [each for each in index.batches if each is not replaced]
        elif earlier:
            earlier.is_closed = True
        index.batches.append(batch)
        for column, values in sketched.spellings.items():
            index.spellings[column] = sorted(values.union(index.spellings.get(column, ())))
        return lost

    def _loses_ids(self, breakdown: Breakdown, old: StoredFile, data: bytes) -> bool:
        space = KeySpace(breakdown.by, {})
        with contextlib.suppress(FormatError):  # The new file may be there to mend the old one.
            before, now = (_all_cells(breakdown, space, at) for at in (self._folder.get(old), data))
            return bool(len(without(before, [now])))
        return False


class DayReader:
    """Reads stored cells for one listing of the keys."""

    def __init__(self, folder: Folder, recipe: DayRecipe, index: Index, keys: Keys) -> None:
        self._folder, self._recipe, self.keys = folder, recipe, keys
        self._files = collections.defaultdict[tuple[str, date], list[StoredFile]](list)
        for batch in index.batches:
            for name, days in batch.days.items():
                for day, file in days.items():
                    self._files[name, day].append(file)
        self._spaces: dict[tuple[str, ...], KeySpace] = {}
        self._held: dict[tuple[Breakdown, date], Pairs] = {}
        self._held_bytes = 0

    def space(self, by: tuple[str, ...]) -> KeySpace:
        if by not in self._spaces:
            self._spaces[by] = KeySpace(by, self.keys)
        return self._spaces[by]

    def day(self, breakdown: Breakdown, day: date, hold: bool = False) -> Pairs:
        if (pairs := self._held.get((breakdown, day))) is None:
            pairs = union(self._read_day(breakdown, day))
            # A full store keeps what it has. To evict would make every day of a long window miss.
            if hold and self._held_bytes + pairs.nbytes <= _HELD_BYTES:
                self._held[breakdown, day] = pairs
                self._held_bytes += pairs.nbytes
        return pairs

    def let_go(self, is_kept: Callable[[Breakdown, date], bool]) -> None:
        for place in [each for each in self._held if not is_kept(*each)]:
            self._held_bytes -= self._held.pop(place).nbytes

    def read_seen(self, by: tuple[str, ...], file: StoredFile) -> Pairs:
        return self.space(by).pairs_of(decode_cells(self._folder.get(file), file.name)[2])

    def write_seen(self, breakdown: Breakdown, span: Span, pairs: Pairs, entry: int) -> StoredFile:
        data = self._recipe.encode(breakdown, span, self.space(breakdown.by).table_of(pairs))
        return self._folder.put("seen/", ".sketch", data, entry)

    def _read_day(self, breakdown: Breakdown, day: date) -> Iterator[Pairs]:
        space = self.space(breakdown.by)
        own, *base = (self._contents(each, day) for each in breakdown.with_sampling_base())
        if not breakdown.keys_a_day:
            return (space.pairs_of(decode_cells(data, f"the day {day}")[2]) for data in own)
        groups = Groups(space, False, self.keys)
        tables = sampled_cells(
            own,
            base[0] if base else [],
            breakdown.keys_a_day,
            lambda key: groups.is_listed(space.as_key(key)),
        )
        return map(space.pairs_of, tables)

    def _contents(self, breakdown: Breakdown, day: date) -> list[bytes]:
        return [
            self._folder.get(each, _MEND) for each in self._files.get((breakdown.name, day), ())
        ]


def prune(index: Index, state: State, needed: dict[Breakdown, date]) -> None:
    """Takes out of the index the days that no row to come reads."""
    first = {breakdown.name: day for breakdown, day in needed.items()}
    if not first:
        state.seen.clear()
    late = {(seen.breakdown, day) for seen in state.seen.values() for day in seen.late}
    for batch in index.batches:
        batch.days = {
            name: {at: file for at, file in days.items() if at >= first[name] or (name, at) in late}
            for name, days in batch.days.items()
            if name in first
        }
    index.whole_from = {
        name: max(day, first[name]) for name, day in index.whole_from.items() if name in first
    }


def days_with_events(index: Index) -> set[date]:
    """This is exact, and so for the operator alone."""
    return {day for batch in index.batches for day in batch.days_with_events}


def _all_cells(breakdown: Breakdown, space: KeySpace, data: bytes) -> Pairs:
    if breakdown.keys_a_day:
        return union(map(space.pairs_of, sampled_cells([data], [], None, lambda key: True)))
    return space.pairs_of(decode_cells(data, "a stored day")[2])
