"""What learning has won: each learned policy against the classical ones of its cost or score."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.results import time_text
from cfenv.benchmark.suite import curve_drops
from cfenv.leaderboard.board import Board, Cell, Table

LEARNED, CLASSICAL = "learned", "classical"
# Times are known to about a fifth, so a rival that takes this much longer still costs the same.
SIMILAR_COST = 1.25
# A lead of fewer points than this is not worth the name.
LEVEL = 0.1
_NOTE = (
    "A lead is in points of the reference, over the best classical policy that takes at most a "
    "quarter longer. That may be one cut off early, as its brackets say. The last columns give "
    "the quickest classical policy that scores as well. A learned policy is left out if another "
    "is both better and quicker."
)


class Rival(NamedTuple):
    """A classical policy, or one of its cut-offs, beside one learned policy."""

    name: str
    lead: float  # the learned policy's, on the same drops
    cost: float  # its time over the learned policy's


def rivals(results: dict[str, TaskResult], policy: str, kinds: dict[str, str]) -> Iterator[Rival]:
    """The rivals of the learned `policy` among one task's `results`."""
    own = results[policy]
    seconds, drops = max(own.time_ratio, 1e-9), len(own.reference)
    for name, result in results.items():
        if kinds.get(name) == CLASSICAL:
            lead = _percent(own, drops) - _percent(result, drops)
            yield Rival(name, lead, result.time_ratio / seconds)
            for point in result.curve:
                lead = _percent(own, curve_drops(drops)) - point.percent
                yield Rival(f"{name} ({point.label})", lead, point.time_ratio / seconds)


def strongest_of_its_cost(others: Iterable[Rival]) -> Rival | None:
    """The best of the rivals that take no longer than the learned policy, as far as is known."""
    cheap = (rival for rival in others if rival.cost <= SIMILAR_COST)
    return min(cheap, key=lambda rival: rival.lead, default=None)


def leads_table(board: Board, kinds: dict[str, str]) -> Table | None:
    """One row for each task and each of its best learned policies, if there are any."""
    rows = []
    for task, summaries in board.summaries.items():
        quickest = np.inf
        for policy, summary in summaries.items():
            if (
                kinds.get(policy) != LEARNED
                or not summary.percent
                or summary.time_ratio >= quickest
            ):
                continue
            quickest, others = summary.time_ratio, list(rivals(board.results[task], policy, kinds))
            good = [rival for rival in others if rival.lead < LEVEL]
            best = strongest_of_its_cost(others)
            equal = min(good, key=lambda rival: rival.cost, default=None)
            if best is not None:
                rows.append(
                    [
                        Cell(policy),
                        Cell(task),
                        Cell(f"{best.lead:+z.1f}", "", best.lead),
                        Cell(best.name),
                        Cell(equal.name if equal else "–"),
                        Cell(time_text(equal.cost), "", equal.cost) if equal else Cell("–"),
                    ]
                )
    headings = ["policy", "task", "lead", "over", "matched by", "in times its time"]
    return Table("Leads at the same cost", _NOTE, headings, rows) if rows else None


def _percent(result: TaskResult, drops: int) -> float:
    """The % of the reference on the first `drops`."""
    scores = np.mean([run.scores[:drops] for run in result.runs])
    return float(100 * scores / max(float(np.mean(result.reference[:drops])), 1e-300))
