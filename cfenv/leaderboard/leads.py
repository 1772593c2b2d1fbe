"""What learning has won: each learned policy against the classical ones of its cost or score."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cfenv.benchmark.published import published, published_on
from cfenv.benchmark.records import Estimate, TaskResult
from cfenv.benchmark.results import time_text
from cfenv.benchmark.statistics import paired_difference, paired_scores, scores_by_seed
from cfenv.benchmark.suite import curve_drops
from cfenv.leaderboard.board import Board, Cell, Table
from cfenv.support import plugins

LEARNED, CLASSICAL = "learned", "classical"
# Times are known to about a fifth, so a rival that takes this much longer still costs the same.
SIMILAR_COST = 1.25
# A lead of fewer points than this is not worth the name.
LEVEL = 0.1
_NOTE = (
    "A lead is in points of the reference, over the best classical policy that takes at most a "
    "quarter longer. On a published suite, our published results are among those. The rival may "
    "be one cut off early, as its brackets say. The last columns give "
    "the quickest classical policy that scores as well. A learned policy is left out if another "
    "is both better and quicker."
)


class Rival(NamedTuple):
    """A classical policy, or one of its cut-offs, beside one learned policy."""

    name: str
    lead: float  # the learned policy's, on the same drops
    cost: float  # its time over the learned policy's
    # The lead with its interval. Results before format 4 lack the scores for that of a cut-off.
    paired: Estimate | None = None


def is_classical(policy: str) -> bool:
    """Whether a registered name is that of one of our baselines."""
    point = plugins.registered("policies").get(policy)
    return point is not None and point.module.startswith("cfenv_baselines")


def rivals(results: dict[str, TaskResult], policy: str, kinds: dict[str, str]) -> Iterator[Rival]:
    """The rivals of the learned `policy` among one task's `results`."""
    own = results[policy]
    seconds, drops, table = max(own.time_ratio, 1e-9), len(own.reference), scores_by_seed(own)
    for name, result in results.items():
        if kinds.get(name) == CLASSICAL:
            lead = _percent(own, drops) - _percent(result, drops)
            yield Rival(name, lead, result.time_ratio / seconds, paired_difference(own, result)[1])
            for point in result.curve:
                lead, paired = _percent(own, curve_drops(drops)) - point.percent, None
                if count := len(point.scores):
                    scores, reference = np.array([point.scores]), np.array(own.reference[:count])
                    paired = paired_scores(table[:, :count], scores, reference)[1]
                yield Rival(f"{name} ({point.label})", lead, point.time_ratio / seconds, paired)


def all_rivals(board: Board, task: str, policy: str, kinds: dict[str, str]) -> list[Rival]:
    """`rivals`, which must not depend on what else is in the folder.

    On a published suite, our published results stand in for those that the board lacks. On other
    drops of a published task, there are none unless the board has the rival that wins there.
    """
    results = board.results[task]
    ours = {
        result.policy: result.tasks[task]
        for result in published(board.suite)
        if result.suite_fingerprint == board.fingerprint and task in result.tasks
    }
    if not ours and missing_rival(board, task, policy):
        return []
    ours = {name: each for name, each in ours.items() if is_classical(name) and name != policy}
    return list(rivals(results | ours, policy, kinds | dict.fromkeys(ours, CLASSICAL)))


def missing_rival(board: Board, task: str, policy: str) -> str:
    """The best classical policy at `policy`'s cost on the published task, if the board lacks it."""
    results = board.results[task]
    most, percents = SIMILAR_COST * results[policy].time_ratio, {"": -np.inf}
    for result in (result for result in published_on(task) if is_classical(result.policy)):
        own = result.tasks[task]
        points = [(own.time_ratio, _percent(own, len(own.reference)))]
        points += [(point.time_ratio, point.percent) for point in own.curve]
        percents[result.policy] = max((p for time, p in points if time <= most), default=-np.inf)
    best = max(percents, key=percents.__getitem__)
    return "" if best in results else best


def strongest_of_its_cost(others: Iterable[Rival]) -> Rival | None:
    """The best of the rivals that take no longer than the learned policy, as far as is known."""
    cheap = (rival for rival in others if rival.cost <= SIMILAR_COST)
    return min(cheap, key=lambda rival: rival.lead, default=None)


def margin(lead: Estimate | None, is_one_training: bool = False) -> str:
    """The lead's interval as a table shows it."""
    text = "(no interval)" if lead is None else lead.margin()
    return f"{text} (one seed)" if is_one_training else text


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
            quickest, others = summary.time_ratio, all_rivals(board, task, policy, kinds)
            good = [rival for rival in others if rival.lead < LEVEL]
            best = strongest_of_its_cost(others)
            equal = min(good, key=lambda rival: rival.cost, default=None)
            if not others and (missing := missing_rival(board, task, policy)):
                rows.append([*map(Cell, (policy, task, "–", f"score {missing} too", "–", "–"))])
            elif best is not None:
                rows.append(
                    [
                        Cell(policy),
                        Cell(task),
                        Cell(
                            f"{best.lead:+z.1f}", margin(best.paired, summary.seeds == 1), best.lead
                        ),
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
