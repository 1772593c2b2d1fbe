"""Scores with paired bootstrap intervals, and the aggregates of rliable (Agarwal et al., 2021)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.benchmark.results import Estimate, TaskResult

RESAMPLES = 2000


@dataclass(frozen=True)
class Summary:
    """One policy on one task. A ratio with nothing to divide by is None."""

    sum_se: Estimate
    percent: Estimate | None  # of I-WMMSE's mean
    gap_closed: Estimate | None  # in %, from no precoding (0) to I-WMMSE (100)
    fifth_percentile: Estimate
    time_ratio: float
    seeds: int
    failures: int


def resample_drops(statistic: Callable[[Array], Any], count: int, resamples: int) -> Array:
    """`statistic` of the drops' indices, resampled with replacement, on a last axis."""
    from scipy.stats import bootstrap

    if count == 1:
        return np.stack([statistic(np.arange(1))] * resamples, -1)
    return bootstrap(
        (np.arange(count),),
        lambda drops, axis: np.stack([statistic(row) for row in np.atleast_2d(drops)], -1),
        n_resamples=resamples,
        batch=200,
        method="percentile",
        rng=np.random.default_rng(0),
    ).bootstrap_distribution


def with_interval(value: float, resampled: Array) -> Estimate:
    """A value and the central 95 % of its resamples."""
    low, high = np.percentile(resampled, [2.5, 97.5])
    return Estimate(value=value, low=low, high=high)


def _means(result: TaskResult) -> tuple[Array, Array, Array]:
    """The mean scores of the runs (runs, 1 + R), of I-WMMSE and of no precoding (1 + R,).

    The first column is the data itself. Each other one resamples the drops, the same for all
    policies, and the training seeds.
    """
    table = np.array([*(run.scores for run in result.runs), result.reference, result.no_precoding])
    resampled = resample_drops(lambda drops: table[:, drops].mean(1), table.shape[1], RESAMPLES)
    seeds = np.random.default_rng(1).integers(len(result.runs), size=(len(result.runs), RESAMPLES))
    resampled[:-2] = np.take_along_axis(resampled[:-2], seeds, 0)
    means = np.column_stack([table.mean(1), resampled])
    return means[:-2], means[-2], means[-1]


def _percentage(numerator: Array, denominator: Array) -> Estimate | None:
    if denominator.min() < 1e-6:
        return None
    values = 100 * numerator / denominator
    return with_interval(values[0], values[1:])


def summarize(result: TaskResult) -> Summary:
    """The leaderboard's figures. Percentages are ratios of means over the same drops."""
    runs, reference, no_precoding = _means(result)
    mean = runs.mean(0)
    return Summary(
        sum_se=with_interval(mean[0], mean[1:]),
        percent=_percentage(mean, reference),
        gap_closed=_percentage(mean - no_precoding, reference - no_precoding),
        fifth_percentile=result.fifth_percentile,
        time_ratio=result.time_ratio,
        seeds=len(result.runs),
        failures=len(result.failures),
    )


def fifth_percentile(per_ue: Array) -> Estimate:
    """The SE that 95 % of UEs exceed, from (runs, drops, K); a drop's UEs resample together."""
    rng = np.random.default_rng(1)

    def statistic(drops: Array) -> Any:
        return np.percentile(per_ue[rng.integers(len(per_ue), size=len(per_ue))][:, drops], 5)

    resampled = resample_drops(statistic, per_ue.shape[1], RESAMPLES // 2)
    return with_interval(float(np.percentile(per_ue, 5)), resampled)


def _score_matrix(results: Sequence[TaskResult]) -> Array:
    """Each run's % of I-WMMSE on each task, (runs · tasks, 1 + R).

    Tasks with fewer seeds repeat theirs, so that every task weighs the same.
    """
    runs = math.lcm(*(len(result.runs) for result in results))
    rows = []
    for result in results:
        means, reference, _ = _means(result)
        rows.append(np.repeat(100 * means / reference.clip(min=1e-300), runs // len(means), 0))
    return np.concatenate(rows)


def interquartile_mean(results: Sequence[TaskResult]) -> Estimate:
    """The mean of the middle half of all runs' % of I-WMMSE on all tasks."""
    from scipy.stats import trim_mean

    values = trim_mean(_score_matrix(results), 0.25, axis=0)
    return with_interval(values[0], values[1:])


def performance_profile(results: Sequence[TaskResult], thresholds: Array) -> Array:
    """The share of runs above each threshold, in % of I-WMMSE, averaged over the tasks."""
    shares = []
    for result in results:
        means = np.array([np.mean(run.scores) for run in result.runs])
        percents = 100 * means / max(np.mean(result.reference), 1e-300)
        shares.append((percents[:, None] > thresholds).mean(0))
    return np.mean(shares, 0)
