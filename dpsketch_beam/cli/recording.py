"""A command's release, through its ledgers."""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Callable
from typing import Any

from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.ledger.accounting import LEDGER_NAME, account, ledgers_beside, new_entry
from dpsketch_beam.ledger.entry import LedgerEntry
from dpsketch_beam.ledger.spending import Coverage
from dpsketch_beam.storage import places
from dpsketch_beam.storage.frames import MAGIC
from dpsketch_beam.storage.offline_release import OfflineRelease
from dpsketch_beam.storage.results import json_lines, rows_of


@dataclasses.dataclass(frozen=True)
class Recording:
    ledger: str | None
    budget: float | None
    refresh: bool

    def __post_init__(self) -> None:
        places.local_only(self.ledger or "", "a ledger")

    def release(self, entry: LedgerEntry, draw: Callable[[], bytes], default: list[str]) -> bytes:
        """`default` is the ledgers to use if none was named."""
        paths = [ledger_path(self.ledger)] if self.ledger else default
        if not paths:
            if self.budget is not None:
                raise DpSketchError("--budget needs --ledger, which remembers what was spent.")
            return draw()
        answer = account(paths, entry, draw, self.budget, self.refresh)
        if answer.recalled_from:
            tell(
                f"This is the answer recorded at {answer.recalled_from}, even if the files have "
                "changed since. Nothing more was spent. --refresh draws anew, and spends."
            )
            return _marked(answer.result, answer.recalled_from)
        total = answer.per_id
        in_all = f"epsilon {total.epsilon:g}" + f" and delta {total.delta:g}" * bool(total.delta)
        tell(
            f"Recorded in {paths[0]}. Epsilon spent on these groups is now {answer.spent:g}. One "
            f"id's spending in all is {'unbounded' if math.isinf(total.epsilon) else in_all}."
        )
        return answer.result

    def release_stored(
        self, release: OfflineRelease, request: dict[str, Any], draw: Callable[[], bytes]
    ) -> bytes:
        paths, selection = release.stored.paths, release.stored.selection
        if self.ledger is None and any(map(places.is_remote, paths)):
            raise DpSketchError(
                "a ledger cannot be kept beside sketches in a bucket. Give --ledger with a local "
                "file, and the same one for every release of these sketches."
            )
        budget, template = release.plan.budget, release.plan.shape.template
        guarantee = budget.guarantee
        request = request | dataclasses.asdict(selection)
        del request["spellings"]  # They follow from the keys.
        request |= {"files": sorted(set(map(places.canonical, paths)))}
        # Files do not name their key column, so only the same files are sure to share one.
        key_column = hashlib.sha256(json.dumps(request["files"]).encode()).hexdigest()
        request |= {"epsilon": guarantee.epsilon, "delta": guarantee.delta}
        taken = selection.listed_names()
        clock = release.stored.built_in_zone
        delta = template._stated_delta(budget) + request.get("noise_delta", 0.0)
        entry = new_entry(
            request,
            guarantee.epsilon,
            delta,
            Coverage(tuple(taken) if taken else None, selection.span, key_column, clock),
            template.parameters.get("key"),
            budget.per_id,
        )
        return self.release(entry, draw, ledgers_beside(paths))


def _marked(result: bytes, recorded_at: str) -> bytes:
    """Rows say that they were recalled. A file of published sketches stays the same file."""
    if result.startswith(MAGIC):
        return result
    rows = (row | {"recorded_at": recorded_at} for row in rows_of(result))
    return "".join(json_lines(rows)).encode()


def ledger_path(given: str) -> str:
    is_folder = os.path.isdir(places.local_only(given, "a ledger")) or given.endswith(os.sep)
    return os.path.abspath(os.path.join(given, LEDGER_NAME) if is_folder else given)
