"""`policy.batch`, its time on the leaderboard, and cut-offs that share a run."""

import csv
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stable_baselines3 import PPO

import cfenv
from cfenv.envs import batching
from cfenv.envs.batching import split
from cfenv.leaderboard import write_leaderboard
from tests.support import ENV, TRAFFIC

ONE_STEP = "no-precoding random eigenbeam iwmmse iwmmse-fast gradient gnn unfolded general ppo-mlp"


def assert_batch_is_single_calls(source, name, steps=1, **task):
    envs, env = gym.make_vec(name, 5, **task), gym.make(name, **task)
    together, alone = (cfenv.load_policy(source, env) for _ in range(2))
    observations, _ = envs.reset(seed=0)
    for _ in range(steps):
        actions = together.batch(observations)
        assert actions in envs.action_space
        assert_allclose(actions, [alone(each) for each in split(observations)], atol=1e-6)
        observations, *_ = envs.step(actions)


@pytest.mark.parametrize("observation", ["full", "flat"])
@pytest.mark.parametrize("policy", ONE_STEP.split())
def test_a_batch_gives_what_single_calls_give(policy, observation):
    assert_batch_is_single_calls(policy, ENV, config="small", observation=observation)


@pytest.mark.parametrize("policy", ["iwmmse", "urgency", "planner", "scheduler"])
def test_batches_of_traffic(policy):
    assert_batch_is_single_calls(policy, TRAFFIC, steps=4)


@pytest.mark.parametrize("name", [ENV, "CellFreeUplinkSimple-v0"])
def test_batches_of_an_sb3_model(name):
    kind = "MultiInputPolicy" if name == ENV else "MlpPolicy"
    assert_batch_is_single_calls(PPO(kind, gym.make(name, config="small")), ENV, config="small")


def test_one_observation_is_no_batch():
    env = gym.make(ENV, config="small")
    with pytest.raises(ValueError, match="one row for each environment"):
        cfenv.load_policy("iwmmse", env).batch(env.reset(seed=0)[0])


def unbatched(env):
    return lambda observation: np.zeros(env.action_space.shape)


def test_the_leaderboard_shows_a_batch_time_where_there_is_a_batch(tmp_path, suite):
    cfenv.evaluate("wmmse", unbatched, suite=suite, tasks="small", out=tmp_path, progress=False)
    write_leaderboard(tmp_path)
    with (tmp_path / "leaderboard.csv").open() as file:
        times = {row["policy"]: row["batch_time_ratio"] for row in csv.DictReader(file)}
    assert times["unbatched"] == ""
    assert float(times["wmmse"]) > 0
    assert "| in a batch |" in (tmp_path / "leaderboard.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("batch", "complaint"),
    [
        (lambda observations: np.zeros((len(observations["gain"]), 16)), "it scored"),
        (lambda observations: np.zeros((1, 16)), "1 actions for"),
        (lambda observations: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_batch_that_plays_otherwise_gets_no_time(batch, complaint, suite):
    def factory(env):
        policy = cfenv.load_policy("iwmmse-fast", env)
        policy.batch = batch
        return policy

    with pytest.warns(UserWarning, match=complaint):
        (result,) = cfenv.evaluate(factory, suite=suite, tasks="small", progress=False)
    assert result.tasks["small"].batch_time_ratio is None
    assert not result.tasks["small"].failures


def test_cutoffs_that_share_a_run_score_as_they_do_apart(suite):
    def apart(env):
        policy = cfenv.load_policy("iwmmse", env)
        del policy.cutoff_actions
        return policy

    results = cfenv.evaluate("iwmmse", apart, suite=suite, tasks="sampled", progress=False)
    shared, separate = (result.tasks["sampled"].curve for result in results)
    assert len(shared) == 20
    assert_allclose(*([point.percent for point in each] for each in (shared, separate)), 1e-9)
    assert (np.diff([point.time_ratio for point in shared]) > 0).all()


def test_curves_can_be_left_out_unless_the_result_is_saved(suite, tmp_path):
    options = {"suite": suite, "tasks": "small", "curves": False, "progress": False}
    assert cfenv.evaluate("iwmmse", **options)[0].tasks["small"].curve == ()
    with pytest.raises(ValueError, match="curves is False"):
        cfenv.evaluate("iwmmse", out=tmp_path, **options)


def test_a_batch_is_timed_on_one_core_outside_the_main_thread(suite, monkeypatch):
    """Dask's workers score in such threads."""
    counts, threads = set(), batching.shared_threads
    monkeypatch.setattr(batching, "available_cores", lambda: 4)
    monkeypatch.setattr(
        batching, "shared_threads", lambda count: counts.add(count) or threads(count)
    )
    with ThreadPoolExecutor(1) as pool:
        pool.submit(cfenv.evaluate, "wmmse", suite=suite, tasks="small", progress=False).result()
    assert counts == {1}


def test_a_batch_may_not_be_a_cheaper_policy_of_almost_the_same_score(suite):
    def factory(env):
        policy = cfenv.load_policy("iwmmse", env)
        policy.batch = policy.cutoffs["3"].batch
        return policy

    with pytest.warns(UserWarning, match="with other actions"):
        cfenv.evaluate(factory, suite=suite, tasks="small", progress=False)


def test_a_random_policy_keeps_its_batch_time(suite):
    def factory(env):
        def policy(observation):
            return rng.uniform(-0.3, 0.3, 16)

        rng = np.random.default_rng(0)
        policy.batch = lambda observations: [*map(policy, split(observations))]
        return policy

    (result,) = cfenv.evaluate(factory, suite=suite, tasks="small", progress=False)
    assert result.tasks["small"].batch_time_ratio > 0
