"""Checks of a result that need no scoring: whether its figures agree with each other."""

import numpy as np

from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.results import failure_score

TOLERANCE = 1e-5
# On another processor I-WMMSE may stop one update earlier or later.
REFERENCE_TOLERANCE = 1e-3
MEAN_REFERENCE_TOLERANCE = 1e-4


def contradictions(result: TaskResult) -> list[str]:
    """The stored figures that the rest of the result rules out."""
    found = []
    for run in result.runs:
        drops = [failure.drop for failure in run.failures]
        floors = list(map(failure_score, result.reference, result.no_precoding))
        if not all(
            0 <= d < len(floors) and abs(run.scores[d] - floors[d]) < TOLERANCE for d in drops
        ):
            found.append("a failed drop has a score")
    for point in (point for point in result.curve if point.scores):
        total = sum(result.reference[: len(point.scores)])
        if not np.isclose(100 * sum(point.scores), point.percent * total, REFERENCE_TOLERANCE):
            found.append(f"the curve's point {point.label!r} is not that of its scores")
    fifth = result.fifth_percentile
    if abs(fifth.value - result.ue_quantiles[5]) > TOLERANCE or fifth.low > fifth.high:
        found.append("the 5th percentile is not that of the stored distribution")
    if (np.diff(result.ue_quantiles) < 0).any():
        found.append("the distribution of the UEs' SE decreases")
    # The median over all runs lies between the runs' own medians.
    seconds, medians = (
        result.time_ratio * result.reference_seconds,
        [r.seconds for r in result.runs],
    )
    if not min(medians) * (1 - TOLERANCE) <= seconds <= max(medians) * (1 + TOLERANCE):
        found.append("the time ratio is not that of the stored times")
    return found


def first_difference(first: TaskResult, second: TaskResult) -> int | None:
    """A drop on which two results disagree about no precoding or the reference, if there is one."""
    if len(first.reference) != len(second.reference):
        return min(len(first.reference), len(second.reference))
    alike = np.isclose(first.no_precoding, second.no_precoding, TOLERANCE, TOLERANCE)
    if not alike.all():
        return int(alike.argmin())
    # Single drops may differ between processors, but not so as to move a percentage.
    excess = np.subtract(first.reference, second.reference)
    if abs(excess.mean()) > MEAN_REFERENCE_TOLERANCE * abs(np.mean(first.reference)) + TOLERANCE:
        return int(abs(excess).argmax())
    return None
