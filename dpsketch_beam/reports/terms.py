"""Beginning a term: its span, its grants and its guarantee, from the report file alone."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from datetime import date
from fractions import Fraction

import numpy as np

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.metrics.kind import Counter, Kind
from dpsketch_beam.metrics.timeline import DAY, Span, shifted
from dpsketch_beam.privacy.guarantee import ID, Guarantee, amount, make_guarantee
from dpsketch_beam.release.groups import subtotal_keys
from dpsketch_beam.reports.fields import naming
from dpsketch_beam.reports.grants import Claim, best_grants
from dpsketch_beam.reports.groups import listed_groups
from dpsketch_beam.reports.index import lists_all
from dpsketch_beam.reports.report_file import Keys, Report
from dpsketch_beam.reports.schedule import Schedule
from dpsketch_beam.reports.state import Memory, SeenFiles, State, Term, TextKey


def begin_term(schedule: Schedule) -> list[str]:
    """Puts the next term in the state. Returns what the operator should hear."""
    report, state, last = schedule.report, schedule.state, schedule.state.term
    privacy, kinds = report.privacy, schedule.wanted(is_new_term=True)
    span, anchor = _next_span(report, last)
    keys, notices = report.keys, []
    if last and not can_serve(schedule, kinds, keys):
        keys = report.keys | {column: last.keys[column] for column in last.keys if column in keys}
        notices.append("The new keys start once the stored days hold them.")
    if last:
        change_keys(state, counters_of(kinds.values()), last.keys, keys)
    for kind in kinds.values():
        start_metric(schedule, kind, keys)
    forget_all_but(state, kinds)

    # A new term has no grants yet, so it claims every count that is not remembered.
    state.term = term = Term(
        span,
        anchor,
        privacy.renew,
        span.end == privacy.end,
        privacy.rules,
        False,
        {name: kind.metric.share for name, kind in kinds.items()},
        keys,
        _sum(last.epsilon_so_far if last else 0, privacy.rules.epsilon),
        min(_sum(last.delta_so_far if last else 0, privacy.rules.delta), 1.0),
        privacy.rules.reserve,
    )
    fractions = collections.defaultdict[Counter, float](float)
    for kind in kinds.values():
        for counter, weight in kind.weights():
            fractions[counter] += weight * fraction_of(report, kind, privacy.rules.reserve)
    needed = needed_windows(kinds.values(), state.running, span.end)
    found = (unpaid(state, counter, windows, keys) for counter, windows in needed.items())
    promise = privacy.rules.assume_keys_per_id
    claims = [dataclasses.replace(each, promise=promise) for each in found if each]
    with naming("privacy"):
        term.adds_rho, grants = best_grants(
            [(at, fractions[at.counter]) for at in claims], term.rules
        )
    for claim, grant in zip(claims, grants, strict=True):
        term.grants[claim.counter.name] = [grant]
    # An id has no more keys over some of the columns than it has over all of them.
    promised = (claim.counter.breakdown.by for claim in claims if claim.is_promised)
    term.promised_columns = sorted({column for by in promised for column in by})
    return notices


def fraction_of(report: Report, kind: Kind, reserve: float) -> float:
    """The metric's share buys this part of a term."""
    largest = max(metric.share for metric in report.metrics)
    whole = math.fsum(metric.share / largest for metric in report.metrics)
    return kind.metric.share / largest / whole * (1 - reserve)


def counters_of(kinds: Iterable[Kind]) -> list[Counter]:
    return list(dict.fromkeys(counter for kind in kinds for counter, _ in kind.weights()))


def needed_windows(
    kinds: Iterable[Kind], after: Mapping[str, date], end: date
) -> dict[Counter, list[Span]]:
    """Lists each counter's windows in the order in which rows need them."""
    needed = collections.defaultdict[Counter, set[Span]](set)
    for kind in kinds:
        for window in kind.windows(Span(min(after[kind.metric.name], end), end)):
            for counter, each in kind.needs(window):
                needed[counter].add(each)
    return {at: sorted(windows, key=lambda each: each[::-1]) for at, windows in needed.items()}


def unpaid(state: State, counter: Counter, windows: list[Span], keys: Keys) -> Claim | None:
    """Claims the counts of these windows that are neither drawn nor in a grant."""
    assert state.term is not None
    grants = [(set(each.left), each.groups) for each in state.term.grants.get(counter.name, [])]
    if not counter.is_listed:
        lacking = [each for each in windows if not any(each in left for left, _ in grants)]
        return Claim(counter, None, lacking, None) if lacking else None
    groups = listed_groups(counter.breakdown.by, counter.rollup, keys)
    memory = state.memory.get(counter.name, Memory([]))
    by_payers = collections.defaultdict(list)
    for window in windows:
        payers = tuple(at for at, (left, _) in enumerate(grants) if window in left)
        by_payers[payers, window if str(window) in memory.counts else None].append(window)
    claimed, lacking = set[TextKey](), []
    for (payers, drawn), alike in by_payers.items():
        paid = {group for at in payers for group in grants[at][1] or ()}
        if drawn:
            paid.update(
                itertools.compress(memory.groups, ~np.isnan(memory.counts[str(drawn)].value))
            )
        if missing := set(groups) - paid:
            claimed |= missing
            lacking += alike
    lacking.sort(key=lambda each: each[::-1])
    return Claim(counter, sorted(claimed), lacking, None) if lacking else None


def can_serve(schedule: Schedule, kinds: Mapping[str, Kind], keys: Keys) -> bool:
    """Tells whether the stored days let every running metric go on with these keys."""
    running = (kind for name, kind in kinds.items() if name in schedule.state.running)
    upcoming = ((kind, window) for kind in running for window in schedule.next_windows(kind)[:1])
    return all(schedule.can_make(kind, window, keys) for kind, window in upcoming)


def first_window(schedule: Schedule, kind: Kind, keys: Keys) -> Span | None:
    """Returns the first window whose days are all stored, or None if the metric has none left."""
    windows, is_running = schedule.next_windows(kind), kind.metric.name in schedule.state.running
    for window in windows[:1] if is_running else windows:
        if schedule.can_make(kind, window, keys):
            return window
    if windows and (is_running or any(counter.is_series for counter, _ in kind.weights())):
        raise _days_are_gone(kind)
    return None


def start_metric(schedule: Schedule, kind: Kind, keys: Keys) -> None:
    """Lets a metric start, or go on, at its first window."""
    state, name = schedule.state, kind.metric.name
    window = first_window(schedule, kind, keys)
    # If none of its windows can be made, it waits until they have all passed.
    if (after := window.end - DAY if window else schedule.report.privacy.end) is None:
        raise _days_are_gone(kind)
    state.metrics[name] = kind.metric
    state.running.setdefault(name, after)
    for counter, needed in kind.needs(window) if window else ():
        if counter.is_series and counter.name not in state.seen:
            own = SeenFiles(counter.breakdown.name, schedule.report.origin)
            if other := schedule.seen_to_start_from(counter, needed, keys):
                older = [*other.older, *other.cohorts.values()]
                own = dataclasses.replace(other, late=[*other.late], older=older, cohorts={})
            state.seen[counter.name] = own
            if (memory := state.memory.get(counter.name)) and own.done == schedule.report.origin:
                memory.has_lost_cells = True
            else:
                state.memory.pop(counter.name, None)


def forget_all_but(state: State, kinds: Mapping[str, Kind]) -> None:
    """A metric that is left out stops, and what its grants had left is not refunded."""
    names = {counter.name for counter in counters_of(kinds.values())}
    state.running = {name: day for name, day in state.running.items() if name in kinds}
    state.memory = {name: each for name, each in state.memory.items() if name in names}
    state.seen = {name: each for name, each in state.seen.items() if name in names}
    if term := state.term:
        term.grants = {name: each for name, each in term.grants.items() if name in names}


def change_keys(state: State, counters: Iterable[Counter], before: Keys, keys: Keys) -> None:
    """Fits what is remembered to other keys. A subtotal whose keys change is forgotten."""
    for counter in (each for each in counters if each.is_listed):
        if (seen := state.seen.get(counter.name)) and not lists_all(seen.only_keys, keys):
            seen.only_keys, seen.needs_history = None, True
        by, memory = counter.breakdown.by, state.memory.get(counter.name)
        if memory is None or all(before.get(column) == keys[column] for column in by):
            continue
        groups = listed_groups(by, counter.rollup, keys)
        changed = {each for each in set(groups) ^ set(memory.groups) if len(each) == len(by)}
        stale = {each for key in changed for each in subtotal_keys(key)}
        places = {
            group: at
            for at, group in enumerate(memory.groups)
            if counter.follows_subtotals or group not in stale
        }
        taken = np.array([places.get(group, -1) for group in groups])
        for kept in memory.counts.values():
            kept.value = np.where(taken < 0, np.nan, kept.value[taken])
            kept.own, kept.common = kept.own[taken], kept.common[taken]
        memory.groups = groups


def guarantee_of(report: Report, state: State) -> Guarantee:
    """States the guarantee of the current term."""
    assert state.term is not None
    term, events = state.term, report.events
    days = f"from {term.span.start} to {term.span.end - DAY}"
    notes = [f"That covers every row of this report together, {days}."]
    if term.renew:
        notes = [f"That covers every row of this report's term {days} together."]
    if term.epsilon_so_far > term.rules.epsilon:
        notes.append(
            f"Its terms so far add up to {amount(term.epsilon_so_far, term.delta_so_far)}."
        )
    if any(state.metrics[name].keys_a_day for name in state.running):
        notes.append(
            f"In rows marked as sampled, an id counts in at most "
            f"{_keys(report.privacy.max_keys_per_id)} a day, and the interval is for the ids that "
            "were kept."
        )
    columns, promise = term.promised_columns, term.rules.assume_keys_per_id
    kind = "a value" if len(columns) == 1 else "a combination"
    time = "that time" if term.span.start == report.origin else f"the time since {report.origin}"
    assumption = (
        f"no id has more than {_keys(promise)} ({kind} of {' and '.join(columns)}) in all of {time}"
    )
    who = f"{events.id_means} ({' and '.join(events.columns.ids)})" if events.id_means else None
    assumptions = [assumption] * bool(columns)
    return make_guarantee(term.rules.epsilon, term.rules.delta, ID, notes, assumptions, who=who)


def _days_are_gone(kind: Kind) -> DpSketchError:
    return DpSketchError(
        f'metric "{kind.metric.name}" needs days that are not stored, and whose event files are '
        "gone, so its counts would be wrong. Restore those files, or leave the metric out."
    )


def _next_span(report: Report, last: Term | None) -> tuple[Span, date]:
    """Returns the span and its anchor. Counting from one anchor keeps a term on the 31st."""
    renew, end = report.privacy.renew, report.privacy.end or date.max
    start = last.span.end if last else report.privacy.start
    anchor = last.anchor if last and last.renew == renew and not last.is_cut else start
    if renew:
        ends = (shifted(anchor, renew, times) for times in itertools.count(1))
        end = min(end, next(each for each in ends if each > start))
    # Terms of days or weeks never drift, so they need no older anchor.
    return Span(start, end), anchor if renew and renew.endswith("mo") else end


def _sum(first: float, second: float) -> float:
    """Adds numbers as they were written, so that three terms at 0.1 come to 0.3."""
    return float(Fraction(repr(first)) + Fraction(repr(second)))


def _keys(count: int | None) -> str:
    return f"{count or 0:,} key{'s' * (count != 1)}"
