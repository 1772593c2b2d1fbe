"""Which results may be ranked together: those that are complete and on the same drops."""

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np

from cfenv.benchmark.consistency import contradictions, first_difference
from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.results import Result
from cfenv.benchmark.scoring import ScoringJob
from cfenv.benchmark.suite import Suite, SuiteTask
from cfenv.benchmark.verification import suite_of


def find_suite(result: Result) -> Suite | None:
    """The suite that a result was scored on, if it is at hand and unchanged."""
    with contextlib.suppress(ValueError, OSError, ImportError):
        return suite_of(result)
    return None


def require_comparable(results: Sequence[Result], task: str) -> None:
    """Refuse results of one task that a leaderboard would not rank together."""
    first = results[0]
    for other in results:
        if other.suite_fingerprint != first.suite_fingerprint:
            raise ValueError(
                f"{first.policy} was scored on {first.suite} ({first.suite_fingerprint[:8]}), and "
                f"{other.policy} on {other.suite} ({other.suite_fingerprint[:8]}), which are other "
                "drops: score all on the same suite and split"
            )
    suite = find_suite(first)
    by_place = {str(place): result.tasks[task] for place, result in enumerate(results)}
    for place, reason in reasons_to_leave_out(
        by_place, suite.tasks[task] if suite else None
    ).items():
        raise ValueError(f"{results[int(place)].policy} on {task}: {reason}. Score it again")


def reasons_to_leave_out(
    results: Mapping[str, TaskResult], suite_task: SuiteTask | None
) -> dict[str, str]:
    """Why some of one task's results, by policy, cannot be ranked."""
    reasons = {}
    # Lists of policies that agree on the scores of no precoding and of the reference.
    camps: list[list[str]] = []
    for policy, result in results.items():
        if faults := contradictions(result):
            reasons[policy] = faults[0]
        elif suite_task is not None and len(result.reference) != suite_task.drops:
            reasons[policy] = (
                f"it holds {len(result.reference)} drops instead of {suite_task.drops}"
            )
        else:
            same = (camp for camp in camps if first_difference(results[camp[0]], result) is None)
            if camp := next(same, None):
                camp.append(policy)
            else:
                camps.append([policy])
    if len(camps) > 1:
        members = [results[camp[0]] for camp in camps]
        merits = (
            _by_size(camps, members)
            if suite_task is None
            else _by_scoring_again(members, suite_task)
        )
        for camp, merit in zip(camps, merits, strict=True):
            if merit < max(merits) or merits.count(merit) > 1:
                reasons |= dict.fromkeys(camp, "its drops or its reference differ from the others'")
    return reasons


def _by_size(camps: list[list[str]], members: list[TaskResult]) -> list[tuple[float, ...]]:
    """Without the suite, the most distinct drops win, and then the most results."""
    sizes = zip(camps, members, strict=True)
    return [(len(set(member.no_precoding)), len(camp)) for camp, member in sizes]


def _by_scoring_again(members: list[TaskResult], suite_task: SuiteTask) -> list[tuple[float, ...]]:
    """The result closest to a new scoring of the disputed drops wins."""
    disputed = {first_difference(first, second) for first in members for second in members}
    truth = {}
    for drop in (drop for drop in disputed if drop is not None):
        played = ScoringJob("", suite_task, range(drop, drop + 1), ())()
        truth[drop] = played["reference"][0]["score"], played["no_precoding"][0]

    def distance(result: TaskResult) -> float:
        stated = [(result.reference[drop], result.no_precoding[drop]) for drop in truth]
        return float(abs(np.subtract(stated, list(truth.values()))).sum())

    return [(-distance(member),) for member in members]
