"""Edits of the report file in the middle of a term: what starts at once, and what waits."""

import dataclasses
from datetime import date

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.metrics.kind import Counter, Kind
from dpsketch_beam.metrics.timeline import DAY
from dpsketch_beam.reports.fields import naming
from dpsketch_beam.reports.grants import Claim, make_grant
from dpsketch_beam.reports.groups import listed_groups
from dpsketch_beam.reports.report_file import Keys
from dpsketch_beam.reports.schedule import Schedule
from dpsketch_beam.reports.settings import change_text
from dpsketch_beam.reports.state import Grant, Term, TextKey
from dpsketch_beam.reports.terms import (
    can_serve,
    change_keys,
    counters_of,
    first_window,
    forget_all_but,
    fraction_of,
    needed_windows,
    start_metric,
    unpaid,
)

_Purchases = list[tuple[Claim, float]]
"""Each claim has its price, as a part of the term's budget."""


def take_edits(schedule: Schedule) -> list[str]:
    """Changes the state to fit the report file. Returns what the operator should hear.

    An edit that must wait for a next term is refused if there is none.
    """
    term = schedule.state.term
    return _Editor(schedule, term).run() if term else []


class _Editor:
    def __init__(self, schedule: Schedule, term: Term) -> None:
        self._schedule, self._term = schedule, term
        self._report, self._state = schedule.report, schedule.state
        self._notices: list[str] = []
        end = self._report.privacy.end or date.max
        self._has_next_term = bool(self._report.privacy.renew) and end > term.span.end

    def run(self) -> list[str]:
        state, term, kinds = self._state, self._term, self._schedule.wanted()
        self._check_end()
        if self._has_next_term and self._schedule.next_day >= term.span.end:
            return []  # The next term begins with the file as it is.
        self._check_rules(kinds)
        listed = self._report.keys
        term.keys = listed | {at: term.keys[at] for at in term.keys if at in listed}
        for kind in self._schedule.running().values():
            self._check_can_go_on(kind)
        for name, kind in kinds.items():
            if name not in state.running:
                self._take_metric(kind)
        for name in (each for each in state.running if each not in kinds):
            self._notices.append(f'metric "{name}" stops. Its rows stay, and nothing is refunded.')
        forget_all_but(state, self._schedule.running())
        self._take_keys()
        return self._notices

    def _check_can_go_on(self, kind: Kind) -> None:
        """A report that was ended early and pruned may have its old end back."""
        state, term = self._state, self._term
        if first_window(self._schedule, kind, term.keys) is None:
            return
        for counter, _ in kind.weights():
            # Its grant has paid for one count of the earlier cells, so it starts anew, as an edit.
            if counter.is_series and counter.name not in state.seen:
                state.running.pop(kind.metric.name, None)
                term.grants.pop(counter.name, None)

    def _check_end(self) -> None:
        privacy, span = self._report.privacy, self._term.span
        if privacy.end and privacy.end < self._schedule.next_day:
            raise PrivacyError(
                f"privacy.end is {privacy.end}, and rows are released through "
                f"{self._state.through}. Put it back, or give a later day."
            )
        if privacy.end and not privacy.renew and privacy.end > span.end:
            raise PrivacyError(
                f"privacy.end {change_text(str(span.end), str(privacy.end))}, and the budget was "
                f'planned to last until {span.end}. Put it back, or add renew = "12mo", which '
                "gives each later term an epsilon of its own."
            )

    def _check_rules(self, kinds: dict[str, Kind]) -> None:
        before, now = (
            dataclasses.asdict(at) for at in (self._term.rules, self._report.privacy.rules)
        )
        for name in (each for each in now if now[each] != before[each]):
            self._put_off(f"privacy.{name} {change_text(before[name], now[name])}")
        for name, share in self._term.shares.items():
            if name in kinds and name in self._state.running and kinds[name].metric.share != share:
                metric = kinds[name].metric
                self._put_off(f"{metric.field('share')} {change_text(share, metric.share)}")

    def _take_keys(self) -> None:
        term, listed = self._term, self._report.keys
        running = self._schedule.running()
        for column in (each for each in listed if set(term.keys[each]) - set(listed[each])):
            self._put_off(f"keys.{column} {change_text(term.keys[column], listed[column])}")
        keys = {column: sorted({*term.keys[column], *listed[column]}) for column in listed}
        if keys == term.keys:
            return
        column = next(each for each in keys if keys[each] != term.keys[each])
        edit = f"keys.{column} {change_text(term.keys[column], keys[column])}"
        if not can_serve(self._schedule, running, keys):
            self._wait_for_days(edit, running, keys)
            return
        extended, purchases = list[tuple[Grant, list[TextKey]]](), _Purchases()
        for counter, windows in needed_windows(
            running.values(), self._state.running, term.span.end
        ).items():
            claim = self._promised(unpaid(self._state, counter, windows, keys))
            if claim is None or not (grants := term.grants.get(counter.name)):
                continue
            if not counter.can_gain_keys:
                self._put_off(edit, "the subtotals of cohorts cannot gain a key within a term")
                return
            # Subtotals that were forgotten at an earlier edit are not bought again.
            known = set(listed_groups(counter.breakdown.by, counter.rollup, term.keys))
            if not (groups := [each for each in claim.groups or () if each not in known]):
                continue
            claim = dataclasses.replace(claim, groups=groups)
            if grant := next((each for each in grants if self._is_free(each, claim)), None):
                extended.append((grant, groups))
            else:
                price = grants[0].fraction / grants[0].counts * claim.draws().count
                purchases.append((claim, price))
        if self._buy(edit, purchases, "at once"):
            for grant, groups in extended:
                grant.groups = [*(grant.groups or ()), *groups]
            change_keys(self._state, counters_of(running.values()), term.keys, keys)
            term.keys = keys
            if any(kind.metric.count in ("retained", "lifecycle") for kind in running.values()):
                self._notices.append(
                    "Retained counts compare two windows. For a new key, and for the subtotals "
                    "that it joins, they may have no rows until both windows have the key."
                )

    def _wait_for_days(self, edit: str, running: dict[str, Kind], keys: Keys) -> None:
        """Only days that an earlier release stored can lack a key."""
        for kind in running.values():
            windows = self._schedule.next_windows(kind)
            is_series = any(counter.is_series for counter, _ in kind.weights())
            if is_series and windows and not self._schedule.can_make(kind, windows[0], keys):
                raise PrivacyError(
                    f'{edit}, and metric "{kind.metric.name}" would take its old ids for new ones: '
                    "the earlier days were stored without it, and their event files are gone. "
                    "Put it back, or restore those files."
                )
        self._notices.append(f"{edit}. That starts once the stored days hold the new keys.")

    def _is_free(self, grant: Grant, claim: Claim) -> bool:
        """Tells whether the grant, planned again with the new groups, would be the same."""
        upcoming = {each for each in claim.windows if each.end > self._schedule.next_day}
        if not upcoming <= set(grant.left):
            return False
        groups = [*(grant.groups or ()), *(claim.groups or ())]
        before = Claim(claim.counter, grant.groups, grant.windows, claim.promise)
        after = dataclasses.replace(before, groups=groups)
        draws = [each.draws() for each in (before, after)]
        if not grant.common:
            draws = [dataclasses.replace(each, sharing=None) for each in draws]
        return draws[0] == draws[1] and grant.is_promised == after.is_promised

    def _take_metric(self, kind: Kind) -> None:
        state, term, metric = self._state, self._term, kind.metric
        edit = f'metric "{metric.name}" is new'
        window = first_window(self._schedule, kind, term.keys)
        sides = (each for each in (metric.of, metric.to) if each)
        if window is None or window.end > term.span.end or not set(sides) <= set(state.running):
            self._put_off(edit, "it can have no row in this term")
            return
        end, fraction = term.span.end, fraction_of(self._report, kind, term.rules.reserve)
        whole = needed_windows([kind], {metric.name: term.span.start}, end)
        weights = dict.fromkeys(whole, 0.0)
        for counter, weight in kind.weights():
            weights[counter] = weights.get(counter, 0.0) + weight
        purchases = _Purchases()
        for counter, windows in needed_windows(
            [kind], {metric.name: window.end - DAY}, end
        ).items():
            if claim := self._promised(unpaid(state, counter, windows, term.keys)):
                if (claim.groups is None and not (claim.promise or metric.keys_a_day)) or (
                    claim.groups is None and not term.rules.delta
                ):
                    self._put_off(edit, "this term's guarantee does not cover unlisted keys")
                    return
                in_full = dataclasses.replace(claim, windows=whole[counter]).draws().count
                purchases.append(
                    (claim, fraction * weights[counter] * claim.draws().count / in_full)
                )
        if self._buy(edit, purchases, f"with the window that ends on {window.end - DAY}"):
            start_metric(self._schedule, kind, term.keys)
            term.shares[metric.name] = metric.share

    def _promised(self, claim: Claim | None) -> Claim | None:
        """Rows that are out already state the term's assumptions, so an edit can add none."""
        if claim and _is_within(claim.counter, self._term.promised_columns):
            return dataclasses.replace(claim, promise=self._term.rules.assume_keys_per_id)
        return claim

    def _buy(self, edit: str, purchases: _Purchases, when: str) -> bool:
        term, price = self._term, sum(price for _, price in purchases)
        if price > term.reserve_left:
            left = f"has {term.reserve_left:.1%} left" if term.rules.reserve else "is not set"
            self._put_off(edit, f"it costs {price:.1%} of a term, and privacy.reserve {left}")
            return False
        for claim, fraction in purchases:
            with naming(edit):
                grant = make_grant(claim, fraction, term.rules, term.adds_rho)
            term.grants.setdefault(claim.counter.name, []).append(grant)
        term.reserve_left -= price
        paid = (
            f"takes {price:.1%} of the term from the reserve, which leaves {term.reserve_left:.1%}"
        )
        self._notices.append(f"{edit}. That starts {when}, and {paid if price else 'is free'}.")
        return True

    def _put_off(self, edit: str, reason: str = "") -> None:
        because = f", as {reason}" * bool(reason)
        if not self._has_next_term:
            raise PrivacyError(
                f"{edit}, and rows have been released. That must wait for a next term{because}. "
                "This report has none. Put it back, or give privacy.renew in place of privacy.end."
            )
        self._notices.append(
            f"{edit}. That waits for the next term, which starts on {self._term.span.end}{because}."
        )


def _is_within(counter: Counter, columns: list[str]) -> bool:
    return bool(columns) and set(counter.breakdown.by) <= set(columns)
