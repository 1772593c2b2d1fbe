"""The single, vector, SB3 and multi-agent forms of CellFreeTraffic-v0, and its policies."""

import copy
import json
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from numpy.testing import assert_allclose
from pettingzoo.test import parallel_api_test
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from stable_baselines3.common.vec_env import DummyVecEnv

import cfenv
from cfenv import benchmark
from cfenv.benchmark.drops import drop_generator
from cfenv.envs.multiagent import parallel_env
from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv.leaderboard import write_leaderboard
from cfenv.solvers.iterations import ACCELERATED, iterate, update_slots
from tests.support import (
    ENV,
    TRAFFIC,
    assert_same,
    some_network,
    some_precoders,
    unlogged,
    with_features,
    with_the_steps_info,
)

SHORT = {
    "num_aps": 8,
    "num_ues": 4,
    "ue_antennas": 2,
    "episode_length": 6,
    "deadline_range": (2, 3),
}
VARIANTS = [
    {},
    {"config": "battery", "observation": "flat-compact", "action": "priorities", "shaping": True},
    {"receiver": "centralized", "observation": "compact", "first_arrival_slots": 2},
    {"receiver": "lsfd-lmmse", "samples": 8, "joint_pilots": True, "observation": "flat"},
    {"rician": True, "clusters": "user-centric", "num_ues": 10, "num_pilots": 1},
]
variants = pytest.mark.parametrize(
    "fields", [SHORT | each for each in VARIANTS], ids=map(str, VARIANTS)
)


@variants
@pytest.mark.filterwarnings("error")
def test_the_checkers_pass_without_warnings(fields):
    check_env(gym.make(TRAFFIC, **fields).unwrapped, skip_render_check=True)
    check_for_sb3(gym.make(TRAFFIC, **fields))
    parallel_api_test(parallel_env(**{"config": "deadlines", **fields}), 20)


@variants
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_plays_on_alike(fields, clone):
    for env in (gym.make(TRAFFIC, **fields), gym.make_vec(TRAFFIC, 2, **fields)):
        env.reset(seed=0)
        action = env.action_space.sample()
        env.step(action), env.step(action)
        twin = clone(env)
        for _ in range(4):
            assert_same(twin.step(action), env.step(action))
        assert_same(twin.reset(), env.reset())


@variants
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_form_equals_sync_vector_env(fields, mode):
    ours = gym.make_vec(TRAFFIC, 4, autoreset_mode=mode, num_threads=2, **fields)
    theirs = SyncVectorEnv([partial(gym.make, TRAFFIC, **fields)] * 4, autoreset_mode=mode)
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    for step in range(15):
        actions = ours.action_space.sample()
        expected = with_the_steps_info(theirs.step(actions))
        assert_same(ours.step(actions), expected)
        mask = (expected[2] & (mode == AutoresetMode.DISABLED)) | (np.arange(4) == step)
        if mask.any():
            assert_same(*(env.reset(options={"reset_mask": mask}) for env in (ours, theirs)))


@variants
def test_the_sb3_form_equals_dummy_vec_env(fields):
    ours = CellFreeVecEnv(2, **{"config": "deadlines", **fields})
    theirs = DummyVecEnv([partial(gym.make, TRAFFIC, **fields)] * 2)
    ours.seed(1), ours.reset(), theirs.seed(2**32), theirs.reset()
    for _ in range(8):
        actions = np.array([ours.action_space.sample() for _ in range(2)])
        assert_same(unlogged(ours.step(actions)), theirs.step(actions))


def test_each_agent_is_paid_its_own_frames():
    team, single = parallel_env("deadlines", "individual", load=0.1), gym.make(TRAFFIC, load=0.1)
    team.reset(seed=0), single.reset(seed=0)
    for _ in range(12):
        rewards = team.step(dict.fromkeys(team.agents, np.zeros(16)))[1]
        assert_allclose(list(rewards.values()), single.step(np.zeros(160))[-1]["goodput"])


def test_a_frame_shows_the_slot():
    env = gym.make(TRAFFIC, config="battery", render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    for _ in range(9):
        env.step(np.zeros(160))
    assert (before.shape, (env.render() != before).any()) == ((560, 960, 3), True)


@pytest.mark.parametrize("line_of_sight", [False, True])
def test_the_compiled_loops_are_the_readable_ones(line_of_sight):
    network = with_features(some_network(1, (9, 10, 2, 3)), 1, line_of_sight=line_of_sight)
    weights = np.array([np.arange(10) % 3, np.ones(10)])
    start, limits = some_precoders(network) * (weights[0] > 0)[:, None, None], network.max_power
    found = []
    for backend in ("compiled", "numpy"):
        problem, slots = (
            cfenv.make_problem(network, backend=backend),
            np.array([start, start + 0.01]),
        )
        runs = [
            iterate(problem, start, weights[0], limits, 8, 0, each) for each in (None, ACCELERATED)
        ]
        efficiency = update_slots(problem, slots, weights, limits, np.arange(10.0), 1)
        found.append(
            [efficiency, slots, *(run.history for run in runs), *(run.precoders for run in runs)]
        )
    for compiled, readable in zip(*found, strict=True):
        assert_allclose(compiled, readable, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("task", ["deadlines", "battery"])
def test_the_policies_rank_as_stated_and_are_verified(task, tmp_path):
    (tmp_path / "few.toml").write_text(f"split = 'quick'\n[tasks.{task}]\ndrops = 4\n")
    names = "max-weight", "no-precoding", "iwmmse", "urgency", "scheduler", "planner"
    out = tmp_path / "out"
    cfenv.evaluate(*names, suite=tmp_path / "few.toml", out=out, keep_actions=True, progress=False)
    (board,) = write_leaderboard(out)
    percent = {name: summary.percent.value for name, summary in board.summaries[task].items()}
    assert max(percent["max-weight"], percent["no-precoding"]) < 80
    assert min(percent["urgency"], percent["scheduler"], percent["planner"]) > 150
    assert {"goodput", "on time %", "energy (W·slots)"} < set(board.task_table(task).headings)

    (path,) = out.glob("scheduler.*.json")
    assert benchmark.verify(path) == []
    path.write_text(path.read_text().replace('"on time %": [', '"on time %": [1', 1))
    assert "on time % on drop 0" in benchmark.verify(path)[0]


def test_the_score_and_the_metrics_are_those_of_the_environments_episode():
    task = cfenv.load_task("battery", **SHORT, first_arrival_slots=2)
    (result,) = cfenv.evaluate("no-precoding", tasks={"mine": task}, progress=False)
    env, (run,) = gym.make(TRAFFIC, config=task), result.tasks["mine"].runs
    for index in range(5):
        env.np_random = drop_generator("quick", index)
        env.reset()
        steps = [env.step(np.zeros(16)) for _ in range(6)]
        done, lost, energy = (
            sum(s[-1][key] * 1.0 for s in steps) for key in ("completed", "missed", "energy_used")
        )
        expected = [
            100 * done.sum() / (done + lost).sum(),
            100 * (done / (done + lost)).min(),
            energy.sum(),
        ]
        assert run.scores[index] == pytest.approx(sum(step[1] for step in steps) / 6, abs=1e-6)
        assert_allclose([values[index] for values in run.metrics.values()], expected, atol=1e-6)


def test_a_model_trained_on_priorities_is_scored_directly(tmp_path):
    task = cfenv.load_task("deadlines", **SHORT)
    env = gym.make(TRAFFIC, config=task, action="priorities", observation="flat-compact")
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, seed=0, device="cpu").learn(16)
    model.policy.action_net.weight.data *= 30
    model.save(tmp_path / "model.zip")
    (result,) = cfenv.evaluate(tmp_path / "model.zip", tasks={"mine": task}, progress=False)
    for index in range(10):
        env.np_random, total = drop_generator("quick", index), 0
        observation, _ = env.reset()
        for _ in range(6):
            observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
            total += reward / 6
        assert result.tasks["mine"].runs[0].scores[index] == pytest.approx(total, abs=1e-5)
    assert result.tasks["mine"].time_ratio > 0


@pytest.mark.parametrize("receiver", ["lsfd-lmmse", "centralized"])
@pytest.mark.parametrize("name", ["urgency", "planner"])
def test_the_policies_play_other_receivers(receiver, name):
    env = gym.make(TRAFFIC, **SHORT, receiver=receiver, samples=8, load=0.3, first_arrival_slots=1)
    policy, total = cfenv.load_policy(name, env), 0
    observation, _ = env.reset(seed=0)
    for _ in range(6):
        observation, reward, *_ = env.step(policy(observation))
        total += reward
    assert total > 0


def test_policies_refuse_what_they_were_not_made_for():
    for name, env in (
        ("urgency", ENV),
        ("scheduler", ENV),
        ("gnn", TRAFFIC),
        ("gradient", TRAFFIC),
    ):
        with pytest.raises(cfenv.UnsupportedTask):
            cfenv.load_policy(name, gym.make(env))
    with pytest.raises(ValueError, match="action='precoders'"):
        cfenv.load_policy("planner", gym.make(TRAFFIC, action="priorities"))
    with pytest.raises(ValueError, match="leave RelativeReward out"):
        cfenv.RelativeReward(gym.make(TRAFFIC))


def test_the_tuned_policies_beat_triage_in_a_crowd():
    def goodput(name):
        options = {"config": "crowd", "action": "priorities", "observation": "compact"}
        envs = gym.make_vec(TRAFFIC, 8, **options)
        policy = cfenv.load_policy(name, gym.make(TRAFFIC, **options))
        observations, total = envs.reset(seed=10**6)[0], 0
        for _ in range(64):
            observations, rewards, *_ = envs.step(policy.batch(observations))
            total += rewards.sum()
        return total

    assert (
        2 * goodput("max-weight")
        < goodput("triage")
        < min(map(goodput, ["urgency", "scheduler"])) / 1.03
    )


class Cosines:
    """Each action follows from the last one by a map that is chaotic if `factor` is large."""

    def __init__(self, factor):
        self.factor = factor

    def __call__(self, env):
        def policy(observation):
            return 0.2 * np.cos(self.factor * observation["last_action"] + np.arange(16))

        return policy


@pytest.mark.parametrize(
    ("factor", "change", "excused"), [(100, 1.05, True), (100, 1.5, False), (1, 1.05, False)]
)
def test_only_a_policy_that_amplifies_rounding_may_repeat_roughly(
    factor, change, excused, tmp_path, monkeypatch
):
    load = cfenv.support.plugins.load
    monkeypatch.setattr(
        cfenv.support.plugins,
        "load",
        lambda *key: Cosines(factor) if key[1] == "random" else load(*key),
    )
    suite = tmp_path / "few.toml"
    suite.write_text(
        "split = 'quick'\n[tasks.small]\ndrops = 3\nfields = { episode_length = 12 }\n"
    )
    cfenv.evaluate("random", suite=suite, out=tmp_path / "out", progress=False)
    (path,) = (tmp_path / "out").glob("*.json")
    assert benchmark.examine(path) == benchmark.verification.Report()
    stored = json.loads(path.read_text())
    stored["tasks"]["small"]["runs"][0]["scores"][1] *= change
    path.write_text(json.dumps(stored))
    report = benchmark.examine(path)
    assert any("run 0 on drop 1" in fault for fault in report.faults) != excused
    assert any("drops [1] came out otherwise" in limit for limit in report.limits) == excused
    if excused:
        assert report.status == "not checkable"
        stored["tasks"]["small"]["ue_quantiles"] = [9.0] * 101
        path.write_text(json.dumps(stored))
        assert "the UEs' SE at percentile" in benchmark.examine(path).faults[0]
