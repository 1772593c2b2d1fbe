"""The simple environments, and scoring what was trained on them."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import env_checker
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import cfenv
from tests.support import ENV, TRAFFIC

UPLINK, FRAMES = "CellFreeUplinkSimple-v0", "CellFreeTrafficSimple-v0"
CASES = [
    (UPLINK, {}),
    (UPLINK, {"config": "weighted"}),
    (UPLINK, {"config": "centralized"}),
    (UPLINK, {"config": "small", "ue_antennas": 1}),
    (FRAMES, {}),
    (FRAMES, {"config": "battery"}),
]


@pytest.mark.parametrize(("name", "arguments"), CASES)
def test_the_checkers_pass_and_the_info_is_real(name, arguments):
    env = gym.make(name, **arguments).unwrapped
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)
    first = env.reset(seed=0)[1]
    info = env.step(env.action_space.sample())[-1]
    assert first.keys() == info.keys()
    assert {type(value) for value in info.values()} == {float}


def test_an_uplink_episode_is_many_drops_and_zero_earns_nothing():
    env = gym.make(UPLINK, config="small")
    env.reset(seed=0)
    steps = [env.step(np.zeros(8)) for _ in range(256)]
    assert len({step[0].tobytes() for step in steps}) == 256
    assert [step[1:4] for step in steps] == [(0, False, False)] * 255 + [(0, False, True)]


@given(st.integers(0, 1000))
def test_an_action_sets_the_amplitudes_along_the_eigenvectors(seed):
    env = gym.make(UPLINK, config="small").unwrapped
    observation, _ = env.reset(seed=seed)
    problem = env.ordinary.problem
    network, action = problem.network, np.random.default_rng(seed).uniform(-1, 1, (4, 2))
    plain = problem.spectral_efficiency(network.no_precoding())
    np.testing.assert_allclose(
        observation[2::3], np.log(np.sort(plain)[::-1].clip(1e-4)), atol=1e-5
    )

    load = 1 + (network.gains * network.max_power).sum(1)
    blocks = network.correlation.reshape(8, 4, 2, 2, 2, 2)
    directions = np.linalg.eigh(np.einsum("m,mkaici->kca", 1 / load, blocks))[1][..., ::-1]
    amplitudes = np.interp(action, [-1, 0, 1], [0, 0.5**0.5, 1])[np.argsort(np.argsort(-plain))]
    amplitudes /= np.maximum(np.linalg.norm(amplitudes, axis=1, keepdims=True), 1)
    expected = problem.objective(0.2**0.5 * directions * amplitudes[:, None])
    assert env.step(action.ravel())[1] == pytest.approx((expected - plain.sum()) / 4, abs=1e-4)


def test_a_traffic_return_is_the_goodput_less_a_constant():
    offsets = []
    for level in (0.0, 1.0):
        env, rng = gym.make(FRAMES), np.random.default_rng(0)
        env.reset(seed=0)
        steps = [env.step(level * rng.uniform(-1, 1, 10)) for _ in range(64)]
        goodput = sum(step[4]["goodput"] for step in steps)
        offsets.append((goodput, goodput - 10 * sum(step[1] for step in steps)))
    assert offsets[0][0] != offsets[1][0]
    assert offsets[0][1] == pytest.approx(offsets[1][1])
    assert 0.6 < offsets[0][1] / offsets[0][0] < 1.6


@pytest.mark.parametrize(("name", "arguments"), CASES)
def test_an_agent_earns_the_same_in_the_ordinary_environment(name, arguments):
    simple = gym.make(name, **arguments)
    shape = (*simple.action_space.shape, *simple.observation_space.shape)
    matrix = np.random.default_rng(0).normal(0, 0.1, shape)
    if name == FRAMES:
        ordinary = gym.make(TRAFFIC, observation="compact", action="priorities", **arguments)
    else:
        ordinary = gym.make(ENV, **arguments)
    policy = cfenv.load_policy(cfenv.from_simple(lambda seen: matrix @ seen), ordinary)
    small, whole, ended = simple.reset(seed=3)[0], ordinary.reset(seed=3)[0], False
    while not ended:
        small, _, _, _, info = simple.step((matrix @ small).astype(np.float32))
        whole, reward, ended, _, _ = ordinary.step(policy(whole))
        assert info.get("goodput", info.get("absolute_reward")) == pytest.approx(reward, 1e-4)


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(("name", "algorithm"), [(UPLINK, PPO), (UPLINK, SAC), (FRAMES, PPO)])
def test_a_saved_model_is_scored_with_no_further_code(name, algorithm, normalized, tmp_path):
    envs = DummyVecEnv([lambda: gym.make(name, config="small")])
    envs = VecNormalize(envs) if normalized else envs
    options = {"n_steps": 64} if algorithm is PPO else {"buffer_size": 200}
    model = algorithm("MlpPolicy", envs, seed=0, **options).learn(110)
    model.save(tmp_path / "model")
    if normalized:
        envs.save(tmp_path / "vecnormalize.pkl")

    def predict(seen):
        return model.predict(envs.normalize_obs(seen) if normalized else seen, deterministic=True)

    traffic = {"dynamics": "traffic", "episode_length": 6} if name == FRAMES else {}
    tasks = {"small": cfenv.load_task("small", **traffic)}
    saved, own = cfenv.evaluate(tmp_path / "model.zip", cfenv.from_simple(predict), tasks=tasks)
    assert saved.tasks["small"].runs[0].scores == own.tasks["small"].runs[0].scores
    if normalized:
        (tmp_path / "vecnormalize.pkl").unlink()
        with pytest.raises(ValueError, match="statistics are missing"):
            cfenv.evaluate(tmp_path / "model.zip", tasks=tasks)


@pytest.mark.parametrize("name", [UPLINK, FRAMES])
def test_a_copy_plays_on_alike(name):
    env = gym.make(name, config="small")
    env.reset(seed=0)
    action = env.action_space.sample()
    env.step(action)
    twin = copy.deepcopy(env)
    assert [env.step(action)[1] for _ in range(9)] == [twin.step(action)[1] for _ in range(9)]


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        (UPLINK, {"observation": "flat"}, "observation is 'flat'"),
        (UPLINK, {"config": "joint-pilots"}, "joint_pilots is True"),
        (UPLINK, {"config": "deadlines"}, "CellFreeTrafficSimple-v0"),
        (UPLINK, {"drops_per_episode": 0}, "drops_per_episode is 0"),
        (FRAMES, {"action": "precoders"}, "action is 'precoders'"),
    ],
)
def test_bad_arguments(name, arguments, words):
    with pytest.raises(ValueError, match=words):
        gym.make(name, **arguments)
