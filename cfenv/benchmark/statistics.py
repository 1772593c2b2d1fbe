"""Scores with paired intervals, and the aggregates of rliable (Agarwal et al., 2021)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cfenv.benchmark.records import Estimate, TaskResult
from cfenv.support.arrays import Array

RESAMPLES = 2000
# Where the reference gains less than this share over no precoding, there is no gap to speak of.
LEAST_GAP = 0.02
# A drop counts as an outlier as far as it lies beyond this many standard deviations.
_ORDINARY = 1.5


@dataclass(frozen=True)
class Summary:
    """One policy on one task. A ratio with nothing to divide by is None.

    Attributes:
        sum_se: the task's mean score in its own unit, with a 95 % interval. `score` is the same.
        percent: that mean in % of the reference's.
        gap_closed: the share of the way from no precoding to the reference, in %.
        fifth_percentile: the SE that 95 % of the UEs pass, in bit/s/Hz.
        time_ratio: the median decision time divided by the reference's.
        seeds: how many training seeds were scored. Runs that score alike on every drop count once.
        failures: how many drops failed.
        metrics: the task's further figures, by heading.
        batch_time_ratio: `time_ratio` for a decision within a batch, if the policy offers `batch`.
        by_place: `percent` in each city, if the task has several.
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
    by_place: dict[str, Estimate | None] = field(default_factory=dict)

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


def _seed_errors(count: int, *by_seed: Array) -> Array:
    """`count` plausible errors of a mean over training seeds, or of the difference of two.

    They follow Student's t distribution, with Welch's degrees of freedom. Resampling so few seeds
    would not do: it never leaves their range, and with three of them a 95 % interval would cover
    the truth about 3 times in 4.
    """
    from scipy.special import stdtrit

    sizes = np.array([len(each) for each in by_seed if len(each) > 1])
    variances = np.array([each.var(ddof=1) for each in by_seed if len(each) > 1]) / sizes
    if not variances.any():
        return np.zeros(count)
    freedom = 1 / ((variances / variances.sum()) ** 2 / (sizes - 1)).sum()
    levels = (np.random.default_rng(1).permutation(count) + 0.5) / count
    return stdtrit(freedom, levels) * variances.sum() ** 0.5


def half_width(residuals: Array) -> float:
    """Half of the 95 % interval of a mean over drops, from the drops' `residuals`, (n,).

    A policy often does well on most drops and badly on a rare one, which a sample tends to lack.
    A bootstrap cannot draw what the sample lacks. So this is Student's interval, widened by what
    two more outliers like the greatest one would do to the mean.
    """
    from scipy.special import stdtrit

    count = len(residuals)
    if count < 2:
        return 0.0
    deviation = residuals.std(ddof=1)
    outlier = max(abs(residuals - residuals.mean()).max() - _ORDINARY * deviation, 0)
    return float(stdtrit(count - 1, 0.975) * deviation / count**0.5 + 2 * outlier / count)


def _ratio(table: Array, denominators: Array, *by_seed: Array) -> tuple[Array, Array]:
    """Each run's ratio of means, (runs,), and `RESAMPLES` plausible errors of their mean.

    `table` is (runs, drops) and `denominators` is (drops,). `by_seed` holds the means of the
    distinct runs, of one policy or of two that are compared. All tasks get the same luck with their
    drops, as many share their networks.
    """
    from scipy.special import ndtri

    unit = denominators.mean()
    ratios = table.mean(1) / unit
    spread = half_width((table.mean(0) - ratios.mean() * denominators) / unit)
    luck = ndtri((np.arange(RESAMPLES) + 0.5) / RESAMPLES) / ndtri(0.975)
    return ratios, spread * luck + _seed_errors(RESAMPLES, *by_seed) / unit


def _seeds(result: TaskResult) -> Array:
    return np.array([result.runs.index(run) for run in result.distinct_runs])


def _estimate(table: Array, denominators: Array, *by_seed: Array) -> Estimate:
    ratios, errors = _ratio(table, denominators, *by_seed)
    value, reach = ratios.mean(), np.percentile(abs(errors), 95)
    estimate = Estimate(value=value, low=value - reach, high=value + reach)
    return _unless_alone(estimate, len(denominators))


def _unless_alone(estimate: Estimate, drops: int) -> Estimate:
    """One drop says nothing of how much drops differ."""
    return estimate if drops > 1 else estimate.replace(low=-np.inf, high=np.inf)


def _percentage(table: Array, denominators: Array, *by_seed: Array) -> Estimate | None:
    """None unless the denominators' mean is surely positive."""
    doubt = half_width(denominators) * (denominators.min() < 0)
    if denominators.mean() - doubt < 1e-6:
        return None
    return _estimate(100 * table, denominators, *(100 * means for means in by_seed))


def summarize(result: TaskResult) -> Summary:
    """The leaderboard's figures. Percentages are ratios of means over the same drops.

    Args:
        result: one policy on one task, such as `result.tasks["lsfd-mr"]`.

    Returns:
        The mean score, the percentage of the reference and more, with 95 % intervals.
    """
    table, seeds = np.array([run.scores for run in result.runs]), _seeds(result)
    reference, no_precoding = np.array([result.reference, result.no_precoding])
    gap, ones = reference - no_precoding, np.ones(len(reference))
    has_gap = gap.mean() >= LEAST_GAP * abs(reference.mean())
    means = table[seeds].mean(1)
    metrics = {n: np.array([run.metrics[n] for run in result.runs]) for n in result.runs[0].metrics}
    places = {name: list(drops) for name, drops in result.places.items()}
    return Summary(
        sum_se=_estimate(table, ones, means),
        percent=_percentage(table, reference, means),
        gap_closed=_percentage(table - no_precoding, gap, means) if has_gap else None,
        fifth_percentile=_unless_alone(result.fifth_percentile, len(reference)),
        time_ratio=result.time_ratio,
        batch_time_ratio=result.batch_time_ratio,
        seeds=len(seeds),
        failures=len(result.failures),
        metrics={n: _estimate(each, ones, each[seeds].mean(1)) for n, each in metrics.items()},
        by_place={
            name: _percentage(table[:, drops], reference[drops], table[seeds][:, drops].mean(1))
            for name, drops in places.items()
        },
    )


def paired_difference(first: TaskResult, second: TaskResult) -> tuple[Estimate, Estimate | None]:
    """How much `first` scores above `second` on the same drops, and that in % of the reference.

    The drops' luck mostly cancels. The two policies' training seeds are independent.
    """
    return paired_scores(scores_by_seed(first), scores_by_seed(second), np.array(first.reference))


def scores_by_seed(result: TaskResult) -> Array:
    """The distinct runs' scores, (seeds, drops)."""
    return np.array([run.scores for run in result.distinct_runs])


def paired_scores(
    first: Array, second: Array, reference: Array
) -> tuple[Estimate, Estimate | None]:
    """`paired_difference` of scores (seeds, drops), beside the `reference`'s, (drops,)."""
    differences, by_seed = first - second.mean(0), (first.mean(1), second.mean(1))
    in_units = _estimate(differences, np.ones(len(reference)), *by_seed)
    return in_units, _percentage(differences, reference, *by_seed)


def fifth_percentile(per_ue: Array) -> Estimate:
    """The SE that 95 % of UEs exceed, from (runs, drops, K); a drop's UEs resample together."""
    count = RESAMPLES // 2
    resampled = resample_drops(
        lambda drops: np.percentile(per_ue[:, drops], 5), per_ue.shape[1], count
    )
    resampled += _seed_errors(count, np.percentile(per_ue, 5, axis=(1, 2)))
    return with_interval(float(np.percentile(per_ue, 5)), resampled.clip(min=0))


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
        table, reference = np.array([run.scores for run in result.runs]), np.array(result.reference)
        reference = reference if reference.mean() > 0 else np.full(len(reference), 1e-100)
        means, errors = _ratio(100 * table, reference, 100 * table[_seeds(result)].mean(1))
        rows.append(means[:, None] + np.append(0, errors))
        shares += [1 / (len(means) * len(results))] * len(means)
    percents = np.concatenate(rows)
    order = percents.argsort(0)
    weights = np.array(shares)[order]
    upper = weights.cumsum(0)
    kept = upper.clip(0.25, 0.75) - (upper - weights).clip(0.25, 0.75)
    values = 2 * (kept * np.take_along_axis(percents, order, 0)).sum(0)
    fewest = min(len(result.reference) for result in results)
    return _unless_alone(with_interval(values[0], values[1:]), fewest)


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
