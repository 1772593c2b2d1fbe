import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cfenv
from cfenv.benchmark import interquartile_mean, load_result, performance_profile, summarize
from cfenv.benchmark.records import Estimate
from cfenv.benchmark.results import estimate_text
from cfenv.benchmark.statistics import fifth_percentile, paired_difference
from tests.support import ROOT, task_result

RNG = np.random.default_rng(0)
REFERENCE = RNG.uniform(10, 30, 400)


def test_the_interval_is_paired_and_matches_the_delta_method():
    scores = 0.9 * REFERENCE + RNG.normal(0, 0.5, 400)
    summary = summarize(task_result([scores], REFERENCE))
    ratio = scores.mean() / REFERENCE.mean()
    half_width = 196 * np.std(scores - ratio * REFERENCE) / REFERENCE.mean() / 20
    assert summary.percent.value == pytest.approx(100 * ratio)
    # The imagined drop lies ten standard deviations out, and costs normal scores about a third.
    assert half_width < (summary.percent.high - summary.percent.low) / 2 < 1.45 * half_width
    assert summary.gap_closed.value == pytest.approx(100 * (ratio - 0.8) / 0.2)


def test_seeds_alone_give_students_interval():
    percent = summarize(task_result([s * REFERENCE for s in (0.9, 0.95, 1)], REFERENCE)).percent
    expected = stats.t.interval(0.95, 2, 95, 5 / np.sqrt(3))
    assert_allclose([percent.low, percent.high], expected, atol=0.3)


@pytest.mark.parametrize(("seed_spread", "drop_spread"), [(0.03, 0.01), (0.01, 0.05), (0, 0.1)])
def test_the_interval_of_three_seeds_covers_the_truth(monkeypatch, seed_spread, drop_spread):
    monkeypatch.setattr("cfenv.benchmark.statistics.RESAMPLES", 300)
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        reference = rng.uniform(10, 30, 50)
        shares = 0.9 + rng.normal(0, seed_spread, (3, 1)) + rng.normal(0, drop_spread, 50)
        percent = summarize(task_result(shares * reference, reference)).percent
        covered.append(percent.low <= 90 <= percent.high)
    assert np.mean(covered) >= 0.93


def test_a_tiny_gap_is_left_out():
    result = task_result([1.04 * REFERENCE], REFERENCE)
    assert summarize(result.replace(no_precoding=0.998 * REFERENCE)).gap_closed is None
    assert summarize(result.replace(no_precoding=0.96 * REFERENCE)).gap_closed.value > 199


@given(st.lists(st.floats(0.1, 2), min_size=1, max_size=7), st.integers(2, 3))
def test_the_iqm_trims_a_quarter_of_the_weight_however_often_a_run_is_listed(shares, repeats):
    expected = 100 * stats.trim_mean(np.repeat(shares, 4), 0.25)
    for count in (1, repeats):
        results = [task_result([share * REFERENCE[:3]] * count, REFERENCE[:3]) for share in shares]
        assert interquartile_mean(results).value == pytest.approx(expected)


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


@pytest.mark.parametrize("drops", [20, 50, 200])
def test_the_interval_covers_the_truth_on_real_skewed_scores(drops):
    real = load_result(ROOT / "leaderboard" / "general.core-v1.json").tasks["lsfd-lmmse"]
    scores, reference = np.array([real.runs[0].scores, real.reference])
    assert stats.skew(scores - reference) < -3
    rng, covered = np.random.default_rng(0), []
    for _ in range(500):
        some = rng.integers(len(scores), size=drops)
        percent = summarize(task_result([scores[some]], reference[some])).percent
        covered.append(percent.low <= 100 * scores.sum() / reference.sum() <= percent.high)
    assert np.mean(covered) >= 0.93
    assert percent.high - percent.low < 300 / drops


def test_a_paired_difference_is_certain_where_the_intervals_overlap():
    luck = 0.9 * REFERENCE + RNG.normal(0, 2, 400)
    ahead = luck + 0.1 + RNG.normal(0, 0.02, 400)
    first, second = (task_result([scores], REFERENCE) for scores in (ahead, luck))
    assert summarize(first).percent.low < summarize(second).percent.value
    score, points = paired_difference(first, second)
    expected = stats.ttest_rel(ahead, luck).confidence_interval()
    assert expected.low - 0.06 < score.low < expected.low < expected.high < score.high
    assert points.value == pytest.approx(100 * score.value / REFERENCE.mean())
    assert points.low > 0


def test_a_paired_difference_counts_the_seeds_of_both_policies():
    steady = task_result([REFERENCE], REFERENCE)
    varied = task_result([s * REFERENCE for s in (0.9, 0.95, 1)], REFERENCE)
    half = np.ptp(stats.t.interval(0.95, 2, 0, 5 / np.sqrt(3))) / 2
    for pair, value in (((steady, varied), 5), ((varied, steady), -5)):
        points = paired_difference(*pair)[1]
        assert_allclose([points.low, points.high], [value - half, value + half], atol=0.4)
    both = paired_difference(varied, varied)[1]
    welch = stats.ttest_ind(*[[90, 95, 100]] * 2, equal_var=False).confidence_interval()
    assert_allclose([both.low, both.high], welch, atol=0.3)


def test_a_paired_interval_of_three_seeds_holds_the_truth_as_often_as_it_says():
    rng, reference = np.random.default_rng(0), REFERENCE[:50]

    def seeds():
        return task_result((1 + 0.1 * rng.standard_normal((3, 1))) * reference, reference)

    intervals = [paired_difference(seeds(), seeds())[1] for _ in range(400)]
    assert 0.93 < np.mean([each.low < 0 < each.high for each in intervals]) < 0.99


@pytest.mark.parametrize("drops", [20, 100])
def test_a_rare_large_difference_is_covered_although_most_samples_lack_it(drops):
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        reference = rng.uniform(10, 30, drops)
        rarely_worse = reference * np.where(rng.random(drops) < 0.01, 0.7, 1.0001)
        pair = (task_result([each], reference) for each in (rarely_worse, 1.00005 * reference))
        points = paired_difference(*pair)[1]
        covered.append(points.low < -0.295 < points.high)
    assert np.mean(covered) >= 0.93


def test_no_margin_is_printed_as_zero():
    assert Estimate(value=1, low=0.999, high=1.001).margin() == "± 0.1"
    assert estimate_text(Estimate(value=1, low=0.999, high=1.001)) == "1.0 [0.9, 1.1]"


def test_one_training_seed_gets_no_verdict():
    result = load_result(ROOT / "leaderboard" / "ppo.core-v1.json")
    task = result.tasks["lsfd-mr"]
    first, second = (
        result.replace(
            policy=f"seed-{i}", tasks={"lsfd-mr": task.replace(runs=[run], time_ratio=ratio)}
        )
        for i, run in enumerate(task.runs[:2])
        for ratio in [run.seconds / task.reference_seconds]
    )
    for other in (second, "no-precoding"):
        found = cfenv.compare(first, other)
        assert not found["lsfd-mr"].is_certain
        assert "for those weights alone" in str(found)
    assert cfenv.compare(result, "no-precoding")["lsfd-mr"].is_certain


def test_one_drop_proves_nothing(tmp_path):
    (tmp_path / "one.toml").write_text("split = 'quick'\n[tasks.small]\ndrops = 1\n")
    options = {"suite": tmp_path / "one.toml", "out": tmp_path, "progress": False}
    results = cfenv.evaluate("iwmmse", "no-precoding", "general", **options)
    assert "better: cannot tell" in str(cfenv.compare(*results[:2]))
    assert summarize(results[1].tasks["small"]).percent.high == np.inf
    cfenv.leaderboard.write_leaderboard(tmp_path)
    assert "[no interval]" in (tmp_path / "leaderboard.md").read_text("utf-8")


def test_compare_takes_results_or_files_of_one_suite():
    folder = ROOT / "leaderboard"
    better, worse = folder / "gradient.field-v1.json", folder / "iwmmse.field-v1.json"
    found = cfenv.compare(load_result(better), worse)
    percent = summarize(load_result(better).tasks["max-min"]).percent.value
    assert found["max-min"].points.value == pytest.approx(percent - 100)
    assert found["max-min"].is_certain
    assert not cfenv.compare(worse, worse)["max-min"].is_certain
    assert "better: gradient" in str(found)
    with pytest.raises(ValueError, match="same suite"):
        cfenv.compare(better, folder / "iwmmse.core-v1.json")
    with pytest.raises(ValueError, match="a result is a int"):
        cfenv.compare(3, worse)
