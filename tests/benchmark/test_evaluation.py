import itertools
import json
import shutil
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from cfenv import benchmark
from cfenv.benchmark.drops import Drop, drop_generator
from cfenv.leaderboard import boards_of
from cfenv.leaderboard.overview import glossary
from cfenv_baselines import iwmmse, policies
from cfenv_baselines.policies import Solving
from tests.support import CFENV, DATA, ENV, run, some_network

evaluate = partial(cfenv.evaluate, progress=False)

FROZEN = {
    "learning-v1": "09619a9514d45838",
    "main-v1": "f2dcd98fa706aa77",
    "core-v1": "80551351f3260db7",
    "frontier-v1": "df2be3bf765d7895",
    "city-v1": "7d0b7f3f1f26bc7f",
    "field-v1": "ec99773c4141450d",
    "traffic-v1": "8d1b3f307a2e32cf",
    "quick-traffic": "90fa0cd1e5314b7b",
    "partial-v1": "70061a87d9f931e6",
    "transfer-v1": "9aaeee6e26314c62",
    "quick-partial": "bf197f8ecff484e1",
    "frontier-v2": "822603158d2d05f7",
    "pilots-v1": "707b23696fa17696",
    "quick-pilots": "911b9c461207c5a8",
    "downlink-v1": "d3e2094c32c30fe8",
    "quick-downlink": "eaac3fb340a6410f",
    "quick": "f9cae25e210ec70b",
}


@pytest.mark.parametrize("name", cfenv.support.configs.names("suites"))
def test_the_shipped_suites_are_frozen(name):
    suite = benchmark.load_suite(name)
    assert all(part.fingerprint for part in suite.select().values())
    assert suite.fingerprint == FROZEN[name]


def test_changed_drops_are_detected(monkeypatch):
    monkeypatch.setitem(benchmark.drops._KEYS, "test", 99)
    with pytest.raises(ValueError, match="would not be comparable"):
        evaluate("no-precoding", suite="core-v1", tasks="small")


def test_the_streams_are_apart():
    env = gym.make(ENV, config="small")
    gains = [env.reset(seed=seed)[0]["gain"] for seed in range(50)]
    for split in ("validation", "test", "quick"):
        gains += [Drop(env.unwrapped.task, split, i, 1).observation()["gain"] for i in range(50)]
    assert len(np.unique(gains, axis=0)) == 200
    assert type(drop_generator("test", 0).bit_generator) is not type(env.np_random.bit_generator)


def test_scores_are_the_se_on_the_test_drops(suite):
    reference, silent = evaluate("iwmmse", "no-precoding", suite=suite)
    task = cfenv.load_task("small")
    runs = [iwmmse(cfenv.make_problem(task.draw(drop_generator("test", i)))) for i in range(40)]
    scores = reference.tasks["small"]
    assert_allclose(scores.runs[0].scores, [run.objective for run in runs], rtol=1e-3)
    assert_allclose(scores.no_precoding, [run.history[0] for run in runs], atol=1e-6)
    assert [point.label for point in scores.curve] == [str(n) for n in range(1, 21)]
    assert scores.curve[0].percent < scores.curve[-1].percent == pytest.approx(100)
    for name in ("small", "sampled"):
        assert silent.tasks[name].reference == reference.tasks[name].runs[0].scores
        assert benchmark.summarize(silent.tasks[name]).gap_closed.high == 0
        assert benchmark.summarize(reference.tasks[name]).gap_closed.low == pytest.approx(100)


def test_scoring_samples_keep_the_bias_under_three_per_mille():
    count = benchmark.load_suite("core-v1").tasks["lsfd-lmmse"].scoring_samples
    # The bias falls as 1 / samples, so it is measured where it stands clear of the noise.
    few = many = 0
    for seed in range(8):
        problem_on = partial(cfenv.make_problem, cfenv.Scenario().draw(seed), "lsfd-lmmse")
        precoders = iwmmse(problem_on(seed=0)).precoders
        few += np.mean([problem_on(samples=64, seed=s).objective(precoders) for s in range(1, 17)])
        many += problem_on(samples=count, seed=99).objective(precoders)
    assert 0 < (few / many - 1) * 64 / (count - 64) < 0.003


def test_a_policy_cannot_reach_the_scoring_environment(suite):
    def peeking(env):
        return lambda observation: env.unwrapped.encode(iwmmse(env.unwrapped.problem).precoders)

    def vandal(env):
        def policy(observation):
            observation["gain"][:] = 10
            return np.zeros(env.action_space.shape)

        return policy

    with pytest.warns(UserWarning, match="peeking failed on 40 of 40 drops of small.*ResetNeeded"):
        peeked, spoilt, clean = evaluate(peeking, vandal, "wmmse", suite=suite, tasks="small")
    assert len(peeked.tasks["small"].failures) == 40
    assert spoilt.tasks["small"].runs[0].scores == spoilt.tasks["small"].no_precoding
    alone = evaluate("wmmse", suite=suite, tasks="small")[0]
    assert clean.tasks["small"].runs[0].scores == alone.tasks["small"].runs[0].scores


@pytest.mark.parametrize(
    ("fault", "message"),
    [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: np.full(16, np.nan), "NaN"), (list, "shape")],
)
def test_a_failure_is_reported_with_its_drop(suite, fault, message):
    marked = benchmark.load_suite(suite).tasks["small"].drop(17).observation()["gain"]

    def flaky(env):
        return lambda seen: fault() if (seen["gain"] == marked).all() else np.zeros(16)

    with pytest.warns(UserWarning, match=f"on drop 17, was .*{message}"):
        scores = evaluate(flaky, suite=suite, tasks="small")[0].tasks["small"]
    assert [(f.drop, message in f.error) for f in scores.failures] == [(17, True)]
    assert scores.runs[0].scores[17] == 0


def test_a_policy_chooses_its_tasks_and_observation(suite):
    def picky(env):
        if env.unwrapped.task.receiver != "lsfd-mr":
            raise cfenv.UnsupportedTask("MR only")
        return lambda observation: 0 * observation[:16]

    picky.observation = "flat-compact"
    (result,) = evaluate(picky, suite=suite)
    assert result.not_covered == {"sampled": "MR only"}
    assert not result.tasks["small"].failures
    with pytest.raises(ValueError, match="no policy covers"):
        evaluate(picky, suite=suite, tasks="sampled")


def test_results_are_stored_verified_and_never_overwritten_unasked(suite, tmp_path):
    options = {"suite": suite, "out": tmp_path / "out", "name": "../mine", "as_seeds": True}
    budget = benchmark.TrainingBudget(rewards=5)
    (result,) = evaluate("wmmse", "random", keep_actions=True, training=budget, **options)
    (path,) = (tmp_path / "out").glob("*.json")
    assert benchmark.load_result(path) == result
    assert [run.training for run in result.tasks["small"].runs] == [budget] * 2
    assert benchmark.verify(path) == []
    with pytest.raises(FileExistsError):
        evaluate("wmmse", **options)

    honest = path.read_text()
    for keys, said in (
        (("runs", 1, "scores", 3), "run 1 on drop 3"),
        (("reference", 5), "I-WMMSE on drop 5"),
        (("fifth_percentile", "value"), "5th percentile"),
        (("fifth_percentile", "low"), "5th percentile's interval"),
        (("time_ratio",), "time ratio"),
    ):
        fields = node = json.loads(honest)
        for key in ("tasks", "sampled", *keys[:-1]):
            node = node[key]
        node[keys[-1]] += 100 if keys == ("time_ratio",) else 0.1
        path.write_text(json.dumps(fields))
        assert said in benchmark.verify(path)[0]

    evaluate("wmmse", overwrite=True, **options)
    assert list((tmp_path / "out").iterdir()) == [path]


def test_the_time_ratio_is_the_policys_median_over_the_references(suite, monkeypatch):
    """On a made-up clock, I-WMMSE takes 2 ms, and the policy 6 ms with one outlier."""
    now, calls, solve = [0.0], [], Solving.__call__

    def spend(seconds):
        now[0] += seconds

    def slow(env):
        def policy(observation):
            calls.append(spend(5 if len(calls) == 3 else 0.006))
            return np.zeros(16)

        spend(100)
        return policy

    monkeypatch.setattr(Solving, "__call__", lambda *given: spend(0.002) or solve(*given))
    monkeypatch.setattr(benchmark.rollouts, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    scores = evaluate(slow, suite=suite, tasks="small")[0].tasks["small"]
    assert (scores.time_ratio, scores.reference_seconds) == pytest.approx((3, 0.002))


def test_a_suite_without_a_split_validates_and_a_private_split_has_its_own_drops(tmp_path):
    def scores(first_lines):
        (tmp_path / "mine.toml").write_text(f"{first_lines}\n[tasks.small]\ndrops = 5\n")
        return evaluate("no-precoding", suite=tmp_path / "mine.toml")[0].tasks["small"].no_precoding

    assert scores("") == scores("split = 'validation'")
    splits = ["'test'", "'quick'", "'validation'", "'private'", "'private'\nseed = 1"]
    assert len({score for split in splits for score in scores(f"split = {split}")}) == 25
    with pytest.raises(ValueError, match="seed is 3"):
        scores("seed = 3")


def test_a_folder_is_listed_a_few_times_in_a_fixed_order_and_checked_first(tmp_path, monkeypatch):
    names = ["B", "a", "e\u0301", "z", *(f"n{index:02}" for index in range(40))]
    for index, name in enumerate(names):
        cfenv.save_network(some_network(index), tmp_path / f"{name}.npz")
    files = benchmark.load_suite(tmp_path, held_out=0).tasks["lsfd-mr"].folder.files
    assert [file.stem for file in files] == ["B", "a", *names[4:], "z", "e\u0301"]
    listings, iterdir = [], Path.iterdir
    monkeypatch.setattr(Path, "iterdir", lambda path: listings.append(path) or iterdir(path))
    evaluate("no-precoding", suite=tmp_path)
    assert listings.count(tmp_path) <= 3

    cfenv.save_network(some_network(shape=(2, 3, 2, 2)), tmp_path / "zz.npz")
    with pytest.raises(ValueError, match=r"zz\.npz has .* keep one size"):
        evaluate(lambda env: pytest.fail("the policy was built"), suite=tmp_path)


def test_a_registered_policys_result_is_verified_without_actions(suite, tmp_path):
    evaluate("iwmmse", suite=suite, out=tmp_path)
    (path,) = tmp_path.glob("*.json")
    report = benchmark.examine(path, all_drops=False)
    assert (report.faults, "20 of 50 drops" in report.limits[0]) == ([], True)
    assert benchmark.examine(path, all_drops=True) == benchmark.verification.Report()

    fields = json.loads(path.read_text())
    small = fields["tasks"]["small"]
    small["runs"][0]["scores"] = [1.003 * score for score in small["runs"][0]["scores"]]
    small["curve"][0]["percent"] += 1
    path.write_text(json.dumps(fields))
    assert "the mean of run 0" in benchmark.verify(path)[0]
    assert "the curve's point 0" in benchmark.examine(path, all_drops=True).faults[1]
    path.write_text(json.dumps(fields | {"policy": "mine:make"}))
    with pytest.raises(ValueError, match="--keep-actions"):
        benchmark.verify(path)


def test_the_curve_is_verified_from_kept_actions(suite, tmp_path):
    evaluate("iwmmse", suite=suite, tasks="small", out=tmp_path, keep_actions=True)
    (path,) = tmp_path.glob("*.json")
    assert benchmark.examine(path) == benchmark.verification.Report()
    fields = json.loads(path.read_text())
    fields["tasks"]["small"]["curve"][2]["percent"] += 1
    path.write_text(json.dumps(fields))
    assert "the curve's point 2" in benchmark.verify(path)[0]


def test_a_result_of_another_version_is_not_called_wrong(suite, tmp_path, monkeypatch):
    evaluate("eigenbeam", suite=suite, tasks="small", out=tmp_path)
    (path,) = tmp_path.glob("*.json")
    monkeypatch.setattr(policies, "eigenbeam", lambda network: network.no_precoding())
    assert benchmark.verify(path)
    monkeypatch.setattr(policies.eigenbeam_policy, "version", 2, raising=False)
    report = benchmark.examine(path)
    assert (report.faults, report.unchecked) == ([], "it is from another version of eigenbeam")
    assert "from version 1 of eigenbeam, and this release has version 2" in report.limits[0]

    fields = json.loads(path.read_text())
    fields["tasks"]["small"]["reference"] = fields["tasks"]["small"]["no_precoding"]
    path.write_text(json.dumps(fields))
    assert "I-WMMSE on drop" in benchmark.verify(path)[0]


def test_a_folder_verifies_with_a_submission_of_the_json_file_alone(suite, tmp_path):
    for name in ("wmmse", "my-method"):
        evaluate("wmmse", name=name, suite=suite, tasks="small", out=tmp_path)
    done = run(*CFENV, "verify", tmp_path)
    assert (done.returncode, "json: not checkable: it has no actions" in done.stdout) == (3, True)
    (path,) = tmp_path.glob("my-method*")
    assert run(*CFENV, "verify", path).returncode == 3
    fields = json.loads(path.read_text())
    fields["tasks"]["small"]["reference"] = fields["tasks"]["small"]["no_precoding"]
    path.write_text(json.dumps(fields))
    assert run(*CFENV, "verify", tmp_path).returncode == 1


def test_doubled_scores_are_never_confirmed_by_naming_another_version(suite, tmp_path):
    evaluate("iwmmse-fast", suite=suite, tasks="small", out=tmp_path)
    (path,) = tmp_path.glob("*.json")
    fields = json.loads(path.read_text())
    (played,) = fields["tasks"]["small"]["runs"]
    played["scores"] = [2 * score for score in played["scores"]]
    for changes, status in [
        ({"policy_version": 99}, "wrong"),
        ({"policy_version": 1}, "not checkable"),
        ({"policy_version": 99, "package_version": "99.0"}, "not checkable"),
    ]:
        path.write_text(json.dumps(fields | changes))
        assert (benchmark.examine(path).status, bool(benchmark.verify(path))) == (status, True)


def test_a_run_that_is_named_like_a_shipped_policy_is_not_taken_for_it(tmp_path):
    run_folder = shutil.copytree(DATA / "format-1" / "run", tmp_path / "general")
    tasks = {"own": cfenv.load_task(run_folder / "task.toml")}
    (result,) = evaluate(run_folder, tasks=tasks, out=tmp_path)
    report = benchmark.examine(*tmp_path.glob("*.json"), need_actions=False)
    assert (result.policy, report.status) == ("general", "not checkable")
    assert "graph network" not in glossary(boards_of([result]))["general"]
    older = result.replace(is_registered=None)
    assert not older.replace(command="cfenv evaluate runs/general").is_of_registered_policy
    assert older.replace(command="cfenv evaluate gnn general --out a").is_of_registered_policy


def test_a_result_on_tasks_from_python_is_verified_from_its_file_alone(tmp_path):
    cfenv.save_networks([some_network(seed) for seed in range(4)], tmp_path / "own.npz")
    tasks = {
        "free": cfenv.load_task("small", coherence_length=np.inf, weight_range=(0.5, 1)),
        "frames": cfenv.load_task("small", dynamics="traffic", episode_length=5),
        "own": cfenv.load_task(networks=tmp_path / "own.npz", held_out=0.5),
    }
    evaluate("no-precoding", tasks=tasks, out=tmp_path / "out")
    assert benchmark.verify(*tmp_path.glob("out/*.json")) == []


def test_a_busy_machine_gets_a_warning(suite, monkeypatch):
    """On a made-up clock, the process has the processor all of the time, and then a third of it."""
    for share in (1, 1 / 3):
        ticks = {"perf_counter": itertools.count(), "process_time": itertools.count(0, share)}
        clock = SimpleNamespace(**{name: each.__next__ for name, each in ticks.items()})
        monkeypatch.setattr(benchmark.jobs, "time", clock)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (result,) = evaluate("no-precoding", suite=suite, tasks="small")
        assert result.tasks["small"].was_busy == (share < 1)
        assert ["busy" in str(each.message) for each in caught] == [True] * (share < 1)
