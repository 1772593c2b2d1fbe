"""The simple environments' vector forms, pictures and teachers."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

import cfenv
from cfenv.envs.sb3 import SimpleVecEnv
from tests.support import ENV, assert_same, unlogged, with_the_steps_info

UPLINK, FRAMES = "CellFreeUplinkSimple-v0", "CellFreeTrafficSimple-v0"
SMALL = {"config": "small"}
CASES = [
    (UPLINK, SMALL | {"drops_per_episode": 3}),
    (UPLINK, SMALL | {"drops_per_episode": 1, "receiver": "centralized", "weight_range": (0, 2)}),
    (UPLINK, SMALL | {"drops_per_episode": 2, "knowledge": "sounded"}),
    (FRAMES, SMALL | {"episode_length": 6}),
    (FRAMES, SMALL | {"episode_length": 6, "battery_slots": 2}),
]
cases = pytest.mark.parametrize(("name", "arguments"), CASES)


@cases
@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_equals_sync_vector_env(name, arguments, mode):
    ours = gym.make_vec(name, 5, autoreset_mode=mode, num_threads=2, **arguments)
    theirs = gym.make_vec(name, 5, "sync", {"autoreset_mode": mode}, **arguments)
    assert not isinstance(ours, SyncVectorEnv)
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    ours.action_space.seed(0)
    for step in range(10):
        actions = ours.action_space.sample()
        expected = with_the_steps_info(theirs.step(actions))
        assert_same(ours.step(actions), expected)
        ended = (expected[2] | expected[3]) & (mode == AutoresetMode.DISABLED)
        if (mask := ended | (np.arange(5) == step)).any():
            assert_same(*(env.reset(options={"reset_mask": mask}) for env in (ours, theirs)))
    twin = copy.deepcopy(ours)
    assert_same(twin.step(actions), ours.step(actions))


@cases
def test_the_sb3_form_equals_dummy_vec_env(name, arguments):
    pair = (
        SimpleVecEnv(name, 3, **arguments),
        DummyVecEnv([partial(gym.make, name, **arguments)] * 3),
    )
    for envs, seed in zip(pair, (4, 4 * 2**32), strict=True):
        envs.seed(seed)
        envs.set_options([{}, {"network": cfenv.load_task("small").draw(99)}, {}])
    assert_same(pair[0].reset(), pair[1].reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (7, 3, *pair[0].action_space.shape)):
        assert_same(unlogged(pair[0].step(actions)), pair[1].step(actions))


def test_the_picture_shows_the_action_on_the_network_that_it_was_played_on():
    shown = {"render_mode": "rgb_array", **SMALL}
    simple, ordinary = gym.make(UPLINK, **shown), gym.make(ENV, **shown)
    envs, action = gym.make_vec(UPLINK, 1, **shown), np.tile([-1, 0.5], 4)
    for env in (simple, envs):
        env.reset(seed=0)
    ordinary.step(cfenv.from_simple(lambda _: action)(ordinary)(ordinary.reset(seed=0)[0]))
    simple.step(action)
    envs.step(action[None])
    expected = ordinary.render()
    for picture in (simple.render(), *envs.render()):
        assert (picture != expected).mean() < 1e-3


@pytest.mark.parametrize(("name", "arguments"), [(UPLINK, {}), (FRAMES, {"battery_slots": 20})])
def test_a_simple_agent_as_a_teacher_gives_its_own_actions(name, arguments):
    env = gym.make(name, **SMALL, **arguments)
    action = np.tile([-0.6, 0.3], 4) * [1, 1, -0.5, -1, 0.2, 0.1, 0.1, 0.4]
    teacher = cfenv.load_policy(cfenv.from_simple(lambda _: action), env)
    observation, _ = env.reset(seed=0)
    for _ in range(12):
        twin = copy.deepcopy(env)
        observation, reward, *_ = env.step(teacher(observation))
        assert reward == pytest.approx(twin.step(action)[1], abs=1e-4)


def test_iwmmse_teaches_most_of_its_gain_in_the_uplink():
    envs, ordinary = gym.make_vec(UPLINK, 20), gym.make_vec(ENV, 20)
    taught = envs.step(cfenv.load_policy("iwmmse", envs)(envs.reset(seed=0)[0]))[-1]
    actions = cfenv.load_policy("iwmmse", gym.make(ENV)).batch(ordinary.reset(seed=0)[0])
    plain = taught["reference_reward"].sum()
    assert taught["absolute_reward"].sum() - plain > 0.8 * (ordinary.step(actions)[1].sum() - plain)


def test_the_teachers_of_traffic_keep_their_order():
    totals = []
    for name in ("iwmmse", "triage", "scheduler"):
        envs = gym.make_vec(FRAMES, 3)
        teacher, (observations, _), total = cfenv.load_policy(name, envs), envs.reset(seed=0), 0
        for _ in range(64):
            actions = teacher(observations)
            assert actions in envs.action_space
            assert name != "iwmmse" or not actions.any()
            observations, *_, info = envs.step(actions)
            total += info["goodput"].sum()
        totals.append(total)
    assert 1.05 * totals[0] < totals[1] < totals[2]


def test_a_teacher_refuses_what_it_cannot_do():
    env = gym.make(UPLINK, **SMALL)
    teacher, (old, _) = cfenv.load_policy("eigenbeam", env), env.reset(seed=0)
    env.step(teacher(old))
    with pytest.raises(ValueError, match="not the environment's current one"):
        teacher(old)
    with pytest.raises(cfenv.UnsupportedTask, match=r"planner gives precoders.*'urgency'"):
        cfenv.load_policy("planner", gym.make(FRAMES))


@pytest.mark.parametrize("name", [UPLINK, FRAMES])
def test_each_copy_is_reached_as_in_the_sync_form(name):
    envs = gym.make_vec(name, 2, **SMALL)
    assert envs.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
    envs.reset(seed=5)
    envs.set_attr("label", ["a", "b"])
    assert (envs.get_attr("label"), envs.call("np_random_seed")) == (("a", "b"), (5, 6))
    assert envs.envs[1].unwrapped.ordinary.problem.network.num_ues == 4
