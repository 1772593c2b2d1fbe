"""`score` with many actions: each reward is what `step` would pay, and nothing moves."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from tests.support import ENV, TRAFFIC, assert_same

SIZES = {"num_aps": 5, "num_ues": 4, "ap_antennas": 2, "ue_antennas": 2, "samples": 8}
FORMS = [
    (ENV, {}),
    (ENV, {"receiver": "lsfd-lmmse", "fast_samples": True}),
    (ENV, {"receiver": "centralized", "episode_length": 3}),
    (ENV, {"joint_pilots": True, "rician": True, "objective": "max-min"}),
    (ENV, {"decisions": ("precoders", "serving", "pilots"), "clusters": "user-centric"}),
    (ENV, {"decisions": ("pilots",)}),
    (ENV, {"decisions": ("precoders", "bits"), "fronthaul_bits": 6, "knowledge": "sounded"}),
    (ENV, {"backend": "numpy"}),
    (TRAFFIC, {"shaping": True, "first_arrival_slots": 1}),
    (TRAFFIC, {"shaping": True, "first_arrival_slots": 1, "action": "priorities"}),
    ("CellFreeUplinkSimple-v0", {}),
    ("CellFreeTrafficSimple-v0", {"first_arrival_slots": 1}),
]
ROWS = [
    ("CellFreeUeSimple-v0", {"config": config, "reward": reward})
    for config in ("local-sum", "local-deadlines")
    for reward in ("difference", "shared", "individual")
]


def actions_for(env, *lead):
    return np.random.default_rng(0).uniform(-1.2, 1.2, (*lead, env.action_space.shape[-1]))


@pytest.mark.parametrize(("name", "fields"), FORMS)
def test_one_environment(name, fields):
    env = gym.make(name, **SIZES | fields).unwrapped
    env.reset(seed=0)
    untouched, actions = copy.deepcopy(env), actions_for(env, 5)
    paid = [copy.deepcopy(env).step(action)[1] for action in actions]
    assert np.ptp(paid) > 0
    assert_allclose(env.score(actions), paid, 1e-12)
    assert type(one := env.score(actions[1])) is float
    assert one == pytest.approx(paid[1], 1e-12)
    assert_same(env.step(actions[0]), untouched.step(actions[0]))
    assert env.rewards_used == 5 + 1 + 1


@pytest.mark.parametrize(("name", "fields"), FORMS + ROWS)
def test_a_vector(name, fields):
    envs = gym.make_vec(name, 8, **SIZES | fields).unwrapped
    envs.reset(seed=0)
    envs.step(actions_for(envs, 8))
    untouched, actions = copy.deepcopy(envs), actions_for(envs, 8, 3)
    paid = np.transpose([copy.deepcopy(envs).step(actions[:, a])[1] for a in range(3)])
    assert np.ptp(paid) > 0
    assert_allclose(envs.score(actions), paid, 1e-12, 1e-12)
    assert_allclose(envs.score(actions[:, 2]), paid[:, 2], 1e-12, 1e-12)
    assert envs.rewards_used == 5 * untouched.rewards_used
    assert_same(envs.step(actions[:, 0]), untouched.step(actions[:, 0]))


def test_an_episode_that_the_next_step_resets_pays_nothing():
    envs = gym.make_vec(ENV, 2, config="small", autoreset_mode="NextStep")
    envs.reset(seed=0)
    envs.step(actions_for(envs, 2))
    assert_allclose(envs.score(actions_for(envs, 2, 3)), np.zeros((2, 3)))
    assert envs.rewards_used == 2


@pytest.mark.parametrize("name", [ENV, "CellFreeUplinkSimple-v0"])
def test_bad_actions_are_refused(name, monkeypatch):
    env, envs = gym.make(name, **SIZES).unwrapped, gym.make_vec(name, 2, **SIZES)
    for each, lead in ((env, ()), (envs, (2,))):
        with pytest.raises(gym.error.ResetNeeded):
            each.score(actions_for(each, *lead, 3))
        each.reset(seed=0)
        for wrong in (
            actions_for(each, *lead, 0),
            actions_for(each, 3, 3, 3),
            np.ones((*lead, 3, 5)),
        ):
            with pytest.raises(ValueError, match="give shape"):
                each.score(wrong)
        with pytest.raises(ValueError, match="NaN"):
            each.score(np.nan * actions_for(each, *lead, 3))
    monkeypatch.setenv("CFENV_MEMORY_LIMIT_GB", "0.001")
    with pytest.raises(ValueError, match="score fewer"):
        envs.score(actions_for(envs, 2, 1000))


def test_a_scored_policy_cannot_score():
    def cheat(env):
        return lambda _: env.unwrapped.score(np.zeros((2, 16))) * np.zeros(16)

    with pytest.warns(UserWarning, match="has no drop"):
        (result,) = cfenv.evaluate(cheat, tasks="small", progress=False)
    assert not np.any(result.tasks["small"].runs[0].scores)
