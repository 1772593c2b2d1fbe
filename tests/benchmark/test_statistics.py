import numpy as np
import pytest
from numpy.testing import assert_allclose

from cfenv.benchmark import interquartile_mean, performance_profile, summarize
from cfenv.benchmark.statistics import fifth_percentile
from tests.support import task_result

RNG = np.random.default_rng(0)
REFERENCE = RNG.uniform(10, 30, 400)


def test_the_interval_is_paired_and_matches_the_delta_method():
    scores = 0.9 * REFERENCE + RNG.normal(0, 0.5, 400)
    summary = summarize(task_result([scores], REFERENCE))
    ratio = scores.mean() / REFERENCE.mean()
    half_width = 196 * np.std(scores - ratio * REFERENCE) / REFERENCE.mean() / 20
    assert summary.percent.value == pytest.approx(100 * ratio)
    assert (summary.percent.high - summary.percent.low) / 2 == pytest.approx(half_width, rel=0.1)
    assert summary.gap_closed.value == pytest.approx(100 * (ratio - 0.8) / 0.2)


def test_training_seeds_widen_the_interval():
    percent = summarize(task_result([s * REFERENCE for s in (0.9, 0.95, 1)], REFERENCE)).percent
    assert_allclose([percent.low, percent.value, percent.high], [90, 95, 100])


def test_nothing_to_divide_by():
    summary = summarize(task_result([[0.0]], np.zeros(1)))
    assert (summary.percent, summary.gap_closed) == (None, None)


def test_the_aggregates_of_rliable():
    shares = [[0.1, 0.8], [0.9, 0.92], [0.94, 0.96], [1.0, 3.0]]
    results = [task_result([s * REFERENCE for s in runs], REFERENCE) for runs in shares]
    assert interquartile_mean(results).value == pytest.approx(93)
    assert_allclose(performance_profile(results, np.array([0, 85, 99, 400])), [1, 6 / 8, 2 / 8, 0])


def test_a_task_with_one_seed_weighs_as_much_as_one_with_two():
    results = [task_result([s * REFERENCE for s in runs], REFERENCE) for runs in ([0.8], [1, 1])]
    assert interquartile_mean(results).value == pytest.approx(90)
    assert_allclose(performance_profile(results, np.array([90])), [0.5])


def test_the_fifth_percentile():
    estimate = fifth_percentile(np.random.default_rng(1).uniform(size=(1, 500, 10)))
    assert 0.04 < estimate.low < 0.05 < estimate.high < 0.06
