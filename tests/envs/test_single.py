import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import cfenv
from cfenv.receivers.precoders import count_streams
from cfenv_baselines import iwmmse
from tests.support import (
    DEGENERATE,
    ENV,
    RECEIVERS,
    assert_same,
    degenerate_network,
    seeds,
    some_network,
    some_precoders,
)

VARIANTS = [
    {},
    {"receiver": "lsfd-lmmse", "samples": 8, "joint_pilots": True},
    {"receiver": "centralized", "episode_length": 3},
    {"receiver": "centralized", "observation": "compact"},
    {"observation": "flat", "episode_length": 2, "joint_pilots": True},
    {"observation": "flat-compact", "power_range": (0.01, 1), "weight_range": (0, 9)},
    {"num_aps": 1, "num_ues": 1, "ap_antennas": 1, "ue_antennas": 1, "coherence_length": math.inf},
]
variants = pytest.mark.parametrize("arguments", VARIANTS, ids=str)


def small(**arguments):
    return gym.make(ENV, config="small", **arguments)


def playing(network, **arguments):
    names = ("num_aps", "num_ues", "ap_antennas", "ue_antennas")
    env = gym.make(ENV, **dict(zip(names, network.shape, strict=True)), **arguments)
    return env, env.reset(seed=0, options={"network": network})[0]


@variants
@pytest.mark.filterwarnings("error")
def test_both_checkers_pass_without_warnings(arguments):
    check_env(small(**arguments).unwrapped, skip_render_check=bool(arguments))
    check_for_sb3(small(**arguments))


ONE_STEP = [
    name
    for name in cfenv.support.configs.names("tasks")
    if cfenv.load_task(name).episode_length == 1
]


@pytest.mark.parametrize("config", ONE_STEP)
def test_every_task_plays_one_step_and_terminates(config):
    env = gym.make(f"cfenv:{ENV}", config=config)
    observation, _ = env.reset(seed=0)
    assert observation in env.observation_space
    problem = env.unwrapped.problem
    _, reward, terminated, truncated, info = env.step(np.zeros(env.action_space.shape))
    assert (terminated, truncated) == (True, False)
    task = env.unwrapped.task
    sent = problem.default() if task.precoder_choice else iwmmse(problem).precoders
    assert reward == pytest.approx(problem.objective(sent), rel=1e-9)
    assert_allclose(info[task.sent_choice.key], sent, atol=1e-15)


def test_seed_zero_is_a_seed_and_gives_the_scenarios_drop():
    env = gym.make(ENV)
    first, second, again = env.reset(seed=0)[0], env.reset()[0], env.reset(seed=0)[0]
    assert_same(again, first)
    assert not np.array_equal(first["gain"], second["gain"])
    assert_same(env.unwrapped.problem.network.correlation, cfenv.Scenario().draw(0).correlation)


@given(arrays(float, 48, elements=st.floats(-1e300, 1e300) | st.floats(-1, 1)))
def test_every_action_keeps_the_power_limit(action):
    env = small(joint_pilots=True, power_range=(0.01, 1))
    env.reset(seed=0)
    _, reward, _, _, info = env.step(action)
    assert reward >= 0
    for key in ("precoders", "pilot_precoders"):
        power = np.linalg.norm(info[key], axis=(1, 2)) ** 2
        assert (power <= env.unwrapped.problem.network.max_power * (1 + 1e-12)).all()


@given(seeds, st.integers(1, 4), st.integers(1, 4), st.sampled_from([0, 0.3, 0.9**-0.5]))
def test_encode_reaches_every_covariance_and_pilot(seed, antennas, rank, scale):
    network = some_network(seed, (2, 3, 1, antennas))
    env, _ = playing(network, joint_pilots=True)
    data, pilots = (scale * some_precoders(network, seed + i, rank) for i in (0, 1))
    action = env.unwrapped.encode(data, pilots)
    assert action in env.action_space
    info = env.step(action)[-1]
    assert_allclose(info["precoders"] @ info["precoders"], data @ data.conj().mT, atol=1e-7)
    assert_allclose(info["pilot_precoders"], pilots, atol=1e-7)


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("kind", ["plain", *DEGENERATE])
@pytest.mark.parametrize("observation_kind", ["full", "flat"])
def test_the_observation_is_complete(receiver, kind, observation_kind):
    network = degenerate_network(kind).replace(coherence_length=50)
    env, observation = playing(network, receiver=receiver, observation=observation_kind, samples=16)
    assert observation in env.observation_space
    rebuilt = cfenv.problem_from_observation(observation, env, seed=5)
    truth = env.unwrapped.problem
    if receiver == "lsfd-lmmse":
        truth = cfenv.make_problem(
            network.replace(pilots=rebuilt.network.pilots), receiver, samples=16, seed=5
        )
    precoders = some_precoders(network)
    assert_allclose(
        rebuilt.spectral_efficiency(precoders), truth.spectral_efficiency(precoders), atol=2e-5
    )
    assert_allclose(rebuilt.network.weights, network.weights, rtol=1e-6)
    assert_allclose(rebuilt.network.max_power, network.max_power, rtol=1e-6)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
def test_the_reference_policy_needs_only_the_observation(receiver):
    env = gym.make(ENV, receiver=receiver, power_range=(0.05, 0.4))
    policy = cfenv.load_policy("iwmmse", gym.make(ENV, receiver=receiver))
    observation, _ = env.reset(seed=3)
    expected = iwmmse(env.unwrapped.problem).objective
    assert env.step(policy(observation))[1] == pytest.approx(expected, rel=1e-5)


def test_the_flat_observation_is_gymnasiums_flattening():
    flattened = gym.wrappers.FlattenObservation(small())
    assert_same(small(observation="flat").reset(seed=0)[0], flattened.reset(seed=0)[0])


def test_the_compact_observation_shows_the_transmit_direction():
    direction = np.array([1, 1j]) / np.sqrt(2)  # H = g · directionᴴ
    network = cfenv.Network(np.outer(direction.conj(), direction)[None, None], 1)
    _, observation = playing(network, observation="compact")
    expected = np.outer(direction, direction.conj())
    assert_allclose(
        observation["transmit_correlation"], np.ravel(expected.real + expected.imag), atol=1e-7
    )


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_a_longer_episode_keeps_the_drop(receiver):
    env = small(receiver=receiver, episode_length=3)
    start, _ = env.reset(seed=0)
    action = env.action_space.sample()
    steps = [env.step(action) for _ in range(3)]
    assert [step[2] for step in steps] == [False, False, True]
    assert len({step[1] for step in steps}) == (3 if receiver == "centralized" else 1)
    observation, _, _, _, info = steps[0]
    assert_same(observation["correlation"], start["correlation"])
    assert_same(observation["last_action"], action)
    assert_allclose(10 * observation["last_spectral_efficiency"], info["spectral_efficiency"], 1e-6)
    assert not env.reset()[0]["last_action"].any()


@variants
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_plays_on_alike(arguments, clone):
    env = cfenv.RelativeReward(small(**{**arguments, "episode_length": 3}))
    env.reset(seed=0)
    action = env.action_space.sample()
    env.step(action)
    twin = clone(env)
    assert_same(twin.step(action), env.step(action))
    assert_same(twin.reset(), env.reset())


@pytest.mark.parametrize("observation", ["full", "flat-compact"])
def test_relative_rewards(observation):
    arguments = {"receiver": "centralized", "episode_length": 2, "observation": observation}
    centred = cfenv.RelativeReward(small(**arguments))
    ratio = cfenv.RelativeReward(small(**arguments), "iwmmse", "ratio")
    centred.reset(seed=0), ratio.reset(seed=0)
    for _ in range(2):
        assert centred.step(np.zeros(16))[1] == 0
        history = iwmmse(ratio.unwrapped.problem).history
        assert ratio.step(np.zeros(16))[1] == pytest.approx(history[0] / history[-1], rel=1e-5)


def test_a_frame_shows_the_last_step():
    env = small(render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(env.action_space.sample())
    assert (before.shape, before.dtype) == ((560, 960, 3), np.uint8)
    assert (pickle.loads(pickle.dumps(env)).render() != before).any()
    assert playing(some_network(), render_mode="rgb_array")[0].render().std() > 10
    network = some_network(shape=(1, 3, 1, 3))
    assert (count_streams(some_precoders(network, rank=1), network.max_power) == 1).all()


def test_bad_input():
    with pytest.raises(ValueError, match="did you mean 'episode_length'"):
        gym.make(ENV, episode_len=2)
    with pytest.raises(ValueError, match="did you mean 'small'"):
        gym.make(ENV, config="smal")
    with pytest.raises(ValueError, match="choose an LSFD receiver"):
        small(receiver="centralized", joint_pilots=True)
    with pytest.raises(ValueError, match="pass network="):
        small(power_range=(0.1, 1)).unwrapped.encode(np.zeros((4, 2, 2)))
    with pytest.raises(ValueError, match="observation='full'"):
        cfenv.load_policy("iwmmse", small(observation="compact"))
    env = small()
    with pytest.raises(ValueError, match="network's sizes"):
        env.reset(options={"network": some_network()})
    with pytest.raises(ValueError, match="did you mean 'network'"):
        env.reset(options={"netwrk": None})
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action is nan"):
        env.step(np.full(16, np.nan))
    with pytest.raises(ValueError, match=r"action has shape \(4, 4\)"):
        env.step(np.zeros((4, 4)))
    with pytest.raises(ValueError, match="scale it down"):
        env.unwrapped.encode(np.ones((4, 2, 2)))
