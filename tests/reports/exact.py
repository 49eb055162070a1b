"""The exact figures that a report's rows stand for, from plain sets."""

import collections
import random

import pytest

from tests.reports.shop import index_of


def visits(days, a_day=12, countries=("NO", "SE"), first=0):
    """Gives each day's events. People join, come back for some weeks, and leave."""
    chance = random.Random(1)
    return {
        at: [
            (id, countries[id % len(countries)], chance.choice(["web", "app"]), at)
            for id in chance.sample(range(at - first, at - first + 4 * a_day), a_day)
        ]
        for at in range(first, days)
    }


class Exact:
    def __init__(self, events_by_day, listed=None):
        self._events, self._origin, self._listed = events_by_day, min(events_by_day), listed

    def ids(self, row, start, end, field="where"):
        """A filter here is one value of `device`."""
        device = row.get(field, "=").split("=")[1]
        country = row["by"].get("country")
        countries = [country] if country else self._listed if row["key"] else None
        return {
            id
            for at in range(max(start, self._origin), end)
            for id, own_country, own_device, _ in self._events.get(at, ())
            if (not countries or own_country in countries) and device in ("", own_device)
        }

    def figures(self, row):
        """Gives the row's count, and the size of the set that its rate is a share of."""
        start, end = index_of(row["window_start"]), index_of(row["window_end"])
        active, first = self.ids(row, start, end), "among" if "among" in row else "where"
        if row["count"] == "cohorts":
            joined = index_of(row["cohort_start"])
            cohort = self.ids(row, joined, joined + end - start, first)
            cohort -= self.ids(row, self._origin, joined, first)
            return len(cohort & active), len(cohort)
        earlier = self.ids(row, 2 * start - end, start, first)
        if row["count"] == "retained":
            return len(active & earlier), len(earlier)
        if "among" in row:
            return len(active & (among := self.ids(row, start, end, "among"))), len(among)
        if row["count"] in ("active", "total"):
            return len(active), None
        new = active - self.ids(row, self._origin, start)
        parts = {"new": new, "retained": active & earlier, "churned": earlier - active}
        return len(parts.get(row.get("part", "new"), active - earlier - new)), None

    def check(self, rows, off_by=0.1):
        """Checks rows that have no noise. Returns how many each metric has."""
        for row in rows:
            count, whole = self.figures(row)
            assert row["estimate"] == pytest.approx(count, abs=off_by), row
            if "rate" in row:
                assert row["rate"] == pytest.approx(count / whole, abs=off_by / whole + 1e-4), row
            if "cohort_size" in row:
                assert row["cohort_size"] == pytest.approx(whole, abs=off_by), row
        return collections.Counter(row["metric"] for row in rows)
