"""A result's stated figures beside those of a new scoring. Each difference is one sentence."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cfenv.benchmark import assembly
from cfenv.benchmark.consistency import MEAN_REFERENCE_TOLERANCE, REFERENCE_TOLERANCE, TOLERANCE
from cfenv.benchmark.records import TaskResult
from cfenv.support.arrays import Array


def compare_drops(
    claimed: TaskResult,
    drops: Sequence[int],
    scores: Any,
    reference: Any,
    no_precoding: Any,
    tolerance: float,
) -> Iterator[str]:
    """The faults in the runs' `scores`, the reference and no precoding, as found on `drops`."""
    # A tolerance on each drop must not add up to a better mean.
    mean_tolerance = max(tolerance / 5, MEAN_REFERENCE_TOLERANCE)
    for i, run in enumerate(claimed.runs):
        yield from _compare_series(
            f"run {i}", run.scores, drops, scores[i], tolerance, mean_tolerance
        )
    yield from compare_baselines(claimed, drops, reference, no_precoding)


def compare_baselines(
    claimed: TaskResult, drops: Sequence[int], reference: Any, no_precoding: Any
) -> Iterator[str]:
    """The faults in the scores of the reference and of no precoding, as found on `drops`."""
    loose = REFERENCE_TOLERANCE, MEAN_REFERENCE_TOLERANCE
    yield from _compare_series(claimed.reference_label, claimed.reference, drops, reference, *loose)
    exact = TOLERANCE, TOLERANCE
    yield from _compare_series("no precoding", claimed.no_precoding, drops, no_precoding, *exact)


def _compare_series(
    what: str, every: Any, drops: Sequence[int], found: Any, each_drop: float, on_average: float
) -> Iterator[str]:
    stated = np.take(every, drops)
    yield from compare(f"{what} on drop", stated, found, each_drop, drops)
    yield from compare(f"the mean of {what}", stated.mean(), np.mean(found), on_average)


def compare_place(claimed: TaskResult, drop: int, place: str) -> Iterator[str]:
    """The fault, if the result puts a drop into another city than its `place`."""
    if claimed.places and drop not in claimed.places.get(place, ()):
        yield f"drop {drop} is not stated to be in {place}"


def compare_metrics(
    claimed: TaskResult, drops: Sequence[int], found: Sequence[Any], tolerance: float
) -> Iterator[str]:
    """The faults in the task's further figures, which `found` holds for each run by heading."""
    for i, (run, actual) in enumerate(zip(claimed.runs, found, strict=True)):
        for heading in sorted({*run.metrics, *actual}):
            stated = np.take(run.metrics[heading], drops) if heading in run.metrics else np.nan
            values = actual.get(heading, np.zeros(len(drops)))
            what = f"run {i}'s {heading} on drop"
            yield from compare(what, np.broadcast_to(stated, len(drops)), values, tolerance, drops)


def compare_distribution(
    claimed: TaskResult, per_ue: Array, tolerance: float, unsure: Sequence[int] = ()
) -> Iterator[str]:
    """The faults in the figures of the UEs' SE, which was found to be (runs, drops, K).

    On the drops `unsure` it may have been anything, which still bounds each percentile.
    """
    if unsure:
        is_unsure = np.isin(np.arange(per_ue.shape[1]), unsure)[:, None]
        bounds = (np.percentile(np.where(is_unsure, se, per_ue), range(101)) for se in (0, 1e9))
        nearest = np.clip(claimed.ue_quantiles, *bounds)
        yield from compare("the UEs' SE at percentile", claimed.ue_quantiles, nearest, tolerance)
        return
    found = assembly.ue_statistics(per_ue)
    stated, actual, noise = claimed.fifth_percentile, found["fifth_percentile"], tolerance
    quantiles = claimed.ue_quantiles, found["ue_quantiles"]
    yield from compare("the UEs' SE at percentile", *quantiles, tolerance, absolute=noise)
    yield from compare("the 5th percentile", stated.value, actual.value, tolerance, absolute=noise)
    # Format 1 took several seeds' share of the interval from a bootstrap, which is narrower.
    least = assembly.ue_statistics(per_ue.transpose(1, 0, 2).reshape(1, per_ue.shape[1], -1))
    inner, outer = least["fifth_percentile"], actual
    slack = noise + 0.25 * (inner.high - inner.low) * (len(per_ue) > 1)
    if not (
        outer.low - slack <= stated.low <= inner.low + slack
        and inner.high - slack <= stated.high <= outer.high + slack
    ):
        yield (
            f"the 5th percentile's interval is stated as [{stated.low:.6f}, {stated.high:.6f}] but "
            f"is [{actual.low:.6f}, {actual.high:.6f}]"
        )


def compare(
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
