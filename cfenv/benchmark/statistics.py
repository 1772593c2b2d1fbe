"""Scores with paired bootstrap intervals, and the aggregates of rliable (Agarwal et al., 2021)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.benchmark.results import Estimate, TaskResult

RESAMPLES = 2000
# Where the reference gains less than this share over no precoding, there is no gap to speak of.
LEAST_GAP = 0.02


@dataclass(frozen=True)
class Summary:
    """One policy on one task. A ratio with nothing to divide by is None.

    Attributes:
        sum_se: the task's mean score in its own unit, with a 95 % interval. `score` is the same.
        percent: that mean in % of the reference's.
        gap_closed: the share of the way from no precoding to the reference, in %.
        fifth_percentile: the SE that 95 % of the UEs pass, in bit/s/Hz.
        time_ratio: the median decision time divided by the reference's.
        seeds: how many training seeds were scored.
        failures: how many drops failed.
        metrics: the task's further figures, by heading.
        batch_time_ratio: `time_ratio` for a decision within a batch, if the policy offers `batch`.
    """

    sum_se: Estimate  # the task's score, whatever its name
    percent: Estimate | None  # of the reference's mean
    gap_closed: Estimate | None  # in %, from no precoding (0) to the reference (100)
    fifth_percentile: Estimate
    time_ratio: float
    seeds: int
    failures: int
    metrics: dict[str, Estimate] = field(default_factory=dict)
    batch_time_ratio: float | None = None

    @property
    def score(self) -> Estimate:
        """The mean of the task's score."""
        return self.sum_se


def resample_drops(statistic: Callable[[Array], Any], count: int, resamples: int) -> Array:
    """`statistic` of the drops' indices, resampled with replacement, on a last axis."""
    rng = np.random.default_rng(0)
    return np.stack([statistic(rng.integers(count, size=count)) for _ in range(resamples)], -1)


def with_interval(value: float, resampled: Array) -> Estimate:
    """A value and the central 95 % of its resamples."""
    low, high = np.percentile(resampled, [2.5, 97.5])
    return Estimate(value=value, low=low, high=high)


def _seed_errors(by_seed: Array, count: int) -> Array:
    """`count` plausible errors of the mean over training seeds, from Student's t distribution.

    Resampling so few seeds would not do: it never leaves their range, and with three of them a
    95 % interval would cover the truth about 3 times in 4.
    """
    from scipy.special import stdtrit

    seeds = len(by_seed)
    if seeds == 1:
        return np.zeros(count)
    levels = (np.random.default_rng(1).permutation(count) + 0.5) / count
    return stdtrit(seeds - 1, levels) * by_seed.std(ddof=1) / seeds**0.5


def _means(result: TaskResult) -> tuple[Array, Array, Array]:
    """The mean scores of the runs (runs, 1 + R), of I-WMMSE and of no precoding (1 + R,).

    The first column is the data itself. Each other one resamples the drops, the same for all
    policies, and moves the runs by the uncertainty that their training seeds leave.
    """
    table = np.array([*(run.scores for run in result.runs), result.reference, result.no_precoding])
    resampled = resample_drops(lambda drops: table[:, drops].mean(1), table.shape[1], RESAMPLES)
    resampled[:-2] += _seed_errors(table[:-2].mean(1), RESAMPLES)
    means = np.column_stack([table.mean(1), resampled])
    return means[:-2], means[-2], means[-1]


def _percentage(numerator: Array, denominator: Array) -> Estimate | None:
    if denominator.min() < 1e-6:
        return None
    values = 100 * numerator / denominator
    return with_interval(values[0], values[1:])


def summarize(result: TaskResult) -> Summary:
    """The leaderboard's figures. Percentages are ratios of means over the same drops.

    Args:
        result: one policy on one task, such as `result.tasks["lsfd-mr"]`.

    Returns:
        The mean score, the percentage of the reference and more, with 95 % intervals.
    """
    runs, reference, no_precoding = _means(result)
    mean, gap = runs.mean(0), reference - no_precoding
    has_gap = gap[0] >= LEAST_GAP * abs(reference[0])
    return Summary(
        sum_se=with_interval(mean[0], mean[1:]),
        percent=_percentage(mean, reference),
        gap_closed=_percentage(mean - no_precoding, gap) if has_gap else None,
        fifth_percentile=result.fifth_percentile,
        time_ratio=result.time_ratio,
        batch_time_ratio=result.batch_time_ratio,
        seeds=len(result.runs),
        failures=len(result.failures),
        metrics={name: _metric(result, name) for name in result.runs[0].metrics},
    )


def _metric(result: TaskResult, name: str) -> Estimate:
    table = np.array([run.metrics[name] for run in result.runs])
    by_drop = table.mean(0)
    resampled = resample_drops(lambda drops: by_drop[drops].mean(), len(by_drop), RESAMPLES)
    return with_interval(table.mean(), resampled + _seed_errors(table.mean(1), RESAMPLES))


def fifth_percentile(per_ue: Array) -> Estimate:
    """The SE that 95 % of UEs exceed, from (runs, drops, K); a drop's UEs resample together."""
    count = RESAMPLES // 2
    resampled = resample_drops(
        lambda drops: _fifth_percentile_of(per_ue[:, drops].ravel()), per_ue.shape[1], count
    )
    resampled += _seed_errors(np.percentile(per_ue, 5, axis=(1, 2)), count)
    return with_interval(float(np.percentile(per_ue, 5)), resampled.clip(min=0))


def _fifth_percentile_of(values: Array) -> float:
    """What `np.percentile(values, 5)` gives, without its overhead."""
    below, share = divmod(0.05 * (len(values) - 1), 1)
    places = [int(below), min(int(below) + 1, len(values) - 1)]
    low, high = np.partition(values, places)[places]
    return low + share * (high - low)


def interquartile_mean(results: Sequence[TaskResult]) -> Estimate:
    """The mean of the middle half of all runs' % of the reference on all tasks.

    Every task weighs the same, and its runs share its weight. Exactly a quarter of the weight is
    cut from each side, so a run on the border counts in part.

    Args:
        results: one policy's results, one for each task.

    Returns:
        The mean in %, with its 95 % interval.
    """
    rows, shares = [], []
    for result in results:
        means, reference, _ = _means(result)
        rows.append(100 * means / reference.clip(min=1e-300))
        shares += [1 / (len(means) * len(results))] * len(means)
    percents = np.concatenate(rows)
    order = percents.argsort(0)
    weights = np.array(shares)[order]
    upper = weights.cumsum(0)
    kept = upper.clip(0.25, 0.75) - (upper - weights).clip(0.25, 0.75)
    values = 2 * (kept * np.take_along_axis(percents, order, 0)).sum(0)
    return with_interval(values[0], values[1:])


def performance_profile(results: Sequence[TaskResult], thresholds: Array) -> Array:
    """The share of runs above each threshold, in % of I-WMMSE, averaged over the tasks.

    Args:
        results: one policy's results, one for each task.
        thresholds: percentages of the reference, (T,).

    Returns:
        A share from 0 to 1 for each threshold, (T,).
    """
    shares = []
    for result in results:
        means = np.array([np.mean(run.scores) for run in result.runs])
        percents = 100 * means / max(np.mean(result.reference), 1e-300)
        shares.append((percents[:, None] > thresholds).mean(0))
    return np.mean(shares, 0)
