"""Scores with paired intervals, and the aggregates of rliable (Agarwal et al., 2021)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cfenv.benchmark.records import Estimate, TaskResult
from cfenv.support.arrays import Array

RESAMPLES = 2000
# Where the reference gains less than this share over no precoding, there is no gap to speak of.
LEAST_GAP = 0.02
# The imagined drop lies at least this share of the reference's mean from the policy's mean.
IMAGINED_REACH = 0.25
_WEIGHTS_AT_ONCE = 2_000_000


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


def ratio_errors(scores: Array, denominators: Array, reach: float, can_fail: bool = False) -> Array:
    """`RESAMPLES` plausible errors, in rising order, of the ratio of two means over n drops.

    A policy often does well on most drops and badly on a rare one, which a sample tends to lack,
    and which no bootstrap can draw. Gaffke's bound gives Dirichlet weights to the drops and to one
    more that it imagines. That one is bad for the lower half of the errors, and good for the upper.

    Args:
        scores, denominators: (n,).
        reach: the imagined drop's least distance from the mean score. It lies as far out as the
            most extreme real drop, if that is further.
        can_fail: whether the policy fails whole drops, so that the bad one scores zero at most.
    """
    unit = denominators.mean()
    residuals = scores - scores.mean() / unit * denominators
    worst = min(residuals.min(), -reach, -scores.mean() * can_fail)
    imagined = np.array([worst, max(residuals.max(), reach)])
    rng, real = np.random.default_rng(0), np.stack([residuals, denominators], 1)
    # Dirichlet weights are exponential ones over their sum, which cancels in a ratio.
    sums = sum(
        rng.standard_exponential((RESAMPLES, len(some))) @ some
        for some in np.array_split(real, 1 + RESAMPLES * len(real) // _WEIGHTS_AT_ONCE)
    )
    weights = rng.standard_exponential((RESAMPLES, 1))
    above, below = np.hsplit(sums, 2)
    low, high = np.sort((above + weights * imagined) / (below + weights * unit).clip(1e-300), 0).T
    return np.concatenate([low[: RESAMPLES // 2], high[RESAMPLES // 2 :]])


class _Sample(NamedTuple):
    """Scores, with all that their interval depends on."""

    table: Array  # (runs, drops)
    reference: Array  # (drops,), whose mean says how far out the imagined drop lies
    # The distinct runs' scores, (seeds, drops), of one policy or of two that are compared.
    by_seed: Sequence[Array]
    can_fail: bool = False

    def on(self, drops: Sequence[int]) -> "_Sample":
        by_seed = [each[:, drops] for each in self.by_seed]
        return _Sample(self.table[:, drops], self.reference[list(drops)], by_seed, self.can_fail)

    def ratios(self, denominators: Array) -> tuple[Array, Array]:
        """Each run's ratio of means, (runs,), and `RESAMPLES` plausible errors of their mean.

        The errors rise alike in all tasks, as many tasks share their networks.
        """
        unit, scores = denominators.mean(), self.table.mean(0)
        errors = _seed_errors(RESAMPLES, *(each.mean(1) for each in self.by_seed)) / unit
        is_the_reference = np.array_equal(scores, denominators)
        if not is_the_reference:
            reach = IMAGINED_REACH * abs(self.reference).mean()
            errors += ratio_errors(scores, denominators, reach, self.can_fail)
        return self.table.mean(1) / unit, errors

    def mean(self, denominators: Array | None = None, factor: float = 1.0) -> Estimate:
        """The mean score, or `factor` times its ratio to the mean of `denominators`, (drops,)."""
        drops = len(self.reference)
        ratios, errors = self.ratios(np.ones(drops) if denominators is None else denominators)
        value = factor * ratios.mean()
        return _unless_alone(with_interval(value, value + factor * errors), drops)

    def percentage(self, denominators: Array) -> Estimate | None:
        """None unless the denominators' mean is surely positive."""
        least = denominators.mean()
        if denominators.min() < 0:
            least += np.percentile(ratio_errors(denominators, np.ones(len(denominators)), 0), 2.5)
        return self.mean(denominators, 100) if least >= 1e-6 else None


def _sample_of(result: TaskResult) -> _Sample:
    table = np.array([run.scores for run in result.runs])
    can_fail = bool(result.failures)
    return _Sample(table, np.array(result.reference), [scores_by_seed(result)], can_fail)


def _unless_alone(estimate: Estimate, drops: int) -> Estimate:
    """One drop says nothing of how much drops differ."""
    return estimate if drops > 1 else estimate.replace(low=-np.inf, high=np.inf)


def summarize(result: TaskResult) -> Summary:
    """The leaderboard's figures. Percentages are ratios of means over the same drops.

    Args:
        result: one policy on one task, such as `result.tasks["lsfd-mr"]`.

    Returns:
        The mean score, the percentage of the reference and more, with 95 % intervals.
    """
    sample, no_precoding = _sample_of(result), np.array(result.no_precoding)
    gap = sample.reference - no_precoding
    gains = sample._replace(table=sample.table - no_precoding)
    has_gap = gap.mean() > LEAST_GAP * abs(sample.reference.mean())

    closed = gains.percentage(gap) if gains.table.any() else Estimate(value=0, low=0, high=0)

    def metric(name: str) -> Estimate:
        table = np.array([run.metrics[name] for run in result.runs])
        by_seed = np.array([run.metrics[name] for run in result.distinct_runs])
        return _Sample(table, table.mean(0), [by_seed], sample.can_fail).mean()

    places = {name: sample.on(drops) for name, drops in result.places.items()}
    return Summary(
        sum_se=sample.mean(),
        percent=sample.percentage(sample.reference),
        gap_closed=closed if has_gap else None,
        fifth_percentile=_unless_alone(_widened_fifth_percentile(result), len(gap)),
        time_ratio=result.time_ratio,
        batch_time_ratio=result.batch_time_ratio,
        seeds=len(result.distinct_runs),
        failures=len(result.failures),
        metrics={name: metric(name) for name in result.runs[0].metrics},
        by_place={name: own.percentage(own.reference) for name, own in places.items()},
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
    sample = _Sample(first - second.mean(0), reference, [first, second])
    return sample.mean(), sample.percentage(reference)


def fifth_percentile(per_ue: Array) -> Estimate:
    """The SE that 95 % of UEs exceed, from (runs, drops, K); a drop's UEs resample together."""
    count = RESAMPLES // 2
    resampled = resample_drops(
        lambda drops: np.percentile(per_ue[:, drops], 5), per_ue.shape[1], count
    )
    resampled += _seed_errors(count, np.percentile(per_ue, 5, axis=(1, 2)))
    return with_interval(float(np.percentile(per_ue, 5)), resampled.clip(min=0))


def _widened_fifth_percentile(result: TaskResult) -> Estimate:
    """The stored interval is a bootstrap's, which is too narrow on few drops.

    The bounds of Clopper and Pearson on the share of the UEs under the true percentile hold even
    if a drop's UEs all fare alike.
    """
    from scipy.special import betaincinv

    below, above = np.multiply(len(result.reference), [0.05, 0.95])
    shares = betaincinv([below, below + 1], [above + 1, above], [0.025, 0.975])
    low, high = np.interp(100 * shares, range(101), result.ue_quantiles)
    stored = result.fifth_percentile
    return stored.replace(low=min(low, stored.low), high=max(high, stored.high))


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
        sample = _sample_of(result)
        is_positive = sample.reference.mean() > 0
        means, errors = sample.ratios(
            sample.reference if is_positive else 0 * sample.reference + 1e-100
        )
        rows.append(100 * (means[:, None] + np.append(0, errors)))
        shares += [1 / (len(means) * len(results))] * len(means)
    percents = np.concatenate(rows)
    order = percents.argsort(0)
    weights = np.array(shares)[order]
    upper = weights.cumsum(0)
    kept = upper.clip(0.25, 0.75) - (upper - weights).clip(0.25, 0.75)
    values = 2 * (kept * np.take_along_axis(percents, order, 0)).sum(0)
    fewest = min(len(result.reference) for result in results)
    return _unless_alone(with_interval(values[0], values[1:]), fewest)


def learning_score(results: Sequence[tuple[TaskResult, float]], tasks: int) -> Estimate:
    """The mean over so many `tasks` of a score from doing nothing, at 0, to the best, at 100.

    Each result comes with that best, in % of its reference. A task without a result scores 0, and
    so does one whose best is no better than doing nothing.
    """
    total = np.zeros(1 + RESAMPLES)
    for result, best in results:
        sample, nothing = _sample_of(result), np.array(result.no_precoding)
        if (gap := best / 100 * sample.reference - nothing).mean() > 0:
            means, errors = sample._replace(table=sample.table - nothing).ratios(gap)
            total += 100 * (means.mean() + np.append(0, errors)) / tasks
    fewest = min(len(result.reference) for result, _ in results)
    return _unless_alone(with_interval(total[0], total[1:]), fewest)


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
