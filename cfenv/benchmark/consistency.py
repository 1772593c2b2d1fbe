"""Whether a result's figures agree with each other, and with those of a new scoring."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.results import failure_score
from cfenv.benchmark.statistics import fifth_percentile
from cfenv.support.arrays import Array

TOLERANCE = 1e-5
# On another processor I-WMMSE may stop one update earlier or later.
REFERENCE_TOLERANCE = 1e-3
MEAN_REFERENCE_TOLERANCE = 1e-4
# Another path may win or lose a few frames. It does not explain a score that is further off.
LARGEST_CHANGE = 0.2


def contradictions(result: TaskResult) -> list[str]:
    """The stored figures that the rest of the result rules out."""
    found = []
    for run in result.runs:
        used = run.training.rewards if run.training else None
        if run.entry and (used is None or used > run.entry.budget):
            found.append("a run does not keep to its budget")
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


def faults_in(
    claimed: TaskResult,
    found: TaskResult,
    per_ue: Array,
    drops: list[int],
    tolerance: float,
    unsure: Sequence[int] = (),
) -> Iterator[str]:
    """How `claimed` differs from what was `found` on some `drops`, each in one sentence.

    `per_ue` is the SE that was found, (runs, drops, K). On the drops `unsure`, the policy's own
    figures may have been anything.
    """
    if len(found.runs) != len(claimed.runs):
        yield f"{len(claimed.runs)} training seeds are stated, but there are {len(found.runs)}"
        return
    for place, own in found.places.items():
        for drop in set(np.take(drops, own)) - set(claimed.places.get(place, ())):
            if claimed.places:
                yield f"drop {drop} is not stated to be in {place}"
    yield from baseline_faults(claimed, found.reference, found.no_precoding, drops)
    is_sure = ~np.isin(drops, unsure)
    sure = np.compress(is_sure, drops).tolist()
    # A tolerance on each drop must not add up to a better mean.
    on_average = max(tolerance / 5, MEAN_REFERENCE_TOLERANCE)
    for i, (run, actual) in enumerate(zip(claimed.runs, found.runs, strict=True)):
        scores = np.where(is_sure, actual.scores, np.take(run.scores, drops))
        yield from _series(f"run {i}", run.scores, drops, scores, tolerance, on_average)
        for heading in sorted({*run.metrics, *actual.metrics}):
            stated = np.take(run.metrics.get(heading, np.nan * np.array(run.scores)), sure)
            values = np.compress(is_sure, actual.metrics.get(heading, np.zeros(len(drops))))
            yield from _compare(f"run {i}'s {heading} on drop", stated, values, tolerance, sure)
    if len(drops) < len(claimed.reference):
        return
    yield from _distribution_faults(claimed, found, per_ue, tolerance, unsure)
    # A policy may have gained its cut-offs since.
    if claimed.curve and len(claimed.curve) != len(found.curve):
        yield f"the curve has {len(claimed.curve)} points instead of {len(found.curve)}"
    elif claimed.curve:
        # The cheaper versions go astray about as often as the policy does.
        allowed = REFERENCE_TOLERANCE + LARGEST_CHANGE * len(unsure) / len(drops)
        before, now = ([point.percent for point in each.curve] for each in (claimed, found))
        yield from _compare("the curve's point", before, now, allowed)


def baseline_faults(
    claimed: TaskResult, reference: ArrayLike, no_precoding: ArrayLike, drops: Sequence[int]
) -> Iterator[str]:
    """The faults in the scores of the reference and of no precoding, as found on `drops`."""
    loose, exact = (REFERENCE_TOLERANCE, MEAN_REFERENCE_TOLERANCE), (TOLERANCE, TOLERANCE)
    yield from _series(claimed.reference_label, claimed.reference, drops, reference, *loose)
    yield from _series("no precoding", claimed.no_precoding, drops, no_precoding, *exact)


def _series(
    what: str, every: ArrayLike, drops: Sequence[int], found: ArrayLike, each: float, mean: float
) -> Iterator[str]:
    stated = np.take(every, drops)
    yield from _compare(f"{what} on drop", stated, found, each, drops)
    yield from _compare(f"the mean of {what}", stated.mean(), np.asarray(found).mean(), mean)


def _distribution_faults(
    claimed: TaskResult,
    found: TaskResult,
    per_ue: Array,
    tolerance: float,
    unsure: Sequence[int] = (),
) -> Iterator[str]:
    """The faults in the figures of the UEs' SE, which was found to be (runs, drops, K).

    On the drops `unsure` it may have been anything, which still bounds each percentile.
    """
    if unsure:
        is_unsure = np.isin(np.arange(per_ue.shape[1]), unsure)[:, None]
        bounds = (np.percentile(np.where(is_unsure, se, per_ue), range(101)) for se in (0, 1e9))
        nearest = np.clip(claimed.ue_quantiles, *bounds)
        yield from _compare("the UEs' SE at percentile", claimed.ue_quantiles, nearest, tolerance)
        return
    stated, actual, noise = claimed.fifth_percentile, found.fifth_percentile, tolerance
    quantiles = claimed.ue_quantiles, found.ue_quantiles
    yield from _compare("the UEs' SE at percentile", *quantiles, tolerance, absolute=noise)
    yield from _compare("the 5th percentile", stated.value, actual.value, tolerance, absolute=noise)
    # Format 1 took several seeds' share of the interval from a bootstrap, which is narrower.
    pooled = per_ue.transpose(1, 0, 2).reshape(1, per_ue.shape[1], -1)
    inner, outer = fifth_percentile(pooled), actual
    slack = noise + 0.25 * (inner.high - inner.low) * (len(per_ue) > 1)
    if not (
        outer.low - slack <= stated.low <= inner.low + slack
        and inner.high - slack <= stated.high <= outer.high + slack
    ):
        yield (
            f"the 5th percentile's interval is stated as [{stated.low:.6f}, {stated.high:.6f}] but "
            f"is [{actual.low:.6f}, {actual.high:.6f}]"
        )


def _compare(
    what: str,
    claimed: ArrayLike,
    found: ArrayLike,
    tolerance: float,
    labels: Sequence[int] | None = None,
    absolute: float = TOLERANCE,
) -> Iterator[str]:
    """One fault that names the first of the numbers that differ, if any do."""
    stated, actual = np.atleast_1d(claimed), np.atleast_1d(found)
    wrong = np.flatnonzero(~np.isclose(stated, actual, rtol=tolerance, atol=absolute))
    if len(wrong):
        first = wrong[0]
        place = f" {first if labels is None else labels[first]}" if np.ndim(claimed) else ""
        count = f" ({len(wrong)} differ)" if np.ndim(claimed) else ""
        values = f"is stated as {stated[first]:.6f} but scores {actual[first]:.6f}"
        yield f"{what}{place} {values}{count}"
