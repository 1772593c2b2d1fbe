import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import cfenv
from cfenv.envs.multiagent import parallel_env
from tests.support import ENV, assert_same


@pytest.mark.parametrize(
    "task",
    [
        {},
        {"receiver": "centralized", "episode_length": 3, "reward": "individual"},
        {"joint_pilots": True, "observation": "flat-compact", "episode_length": 2},
    ],
    ids=str,
)
def test_pettingzoos_own_tests(task):
    parallel_api_test(parallel_env("small", **task), num_cycles=10)
    parallel_seed_test(lambda: parallel_env("small", **task), num_cycles=10)
    env = parallel_env("small", **task)
    for agent, observation in env.reset(seed=0)[0].items():
        assert observation in env.observation_space(agent)
    assert env.state() in env.state_space


def test_rewards_are_the_single_agents():
    single = gym.make(ENV, config="weighted")
    single.reset(seed=0)
    action = single.action_space.sample()
    _, total, _, _, info = single.step(action)
    own = single.unwrapped.problem.network.weights * info["spectral_efficiency"]
    for reward, expected in (("shared", [total] * 10), ("individual", own)):
        env = parallel_env("weighted", reward=reward)
        env.reset(seed=0)
        rewards = env.step(dict(zip(env.agents, np.split(action, 10), strict=True)))[1]
        np.testing.assert_allclose(list(rewards.values()), expected)


def test_an_agent_sees_only_its_own_links():
    network = cfenv.load_task("small").draw(0)
    correlation = network.correlation.copy()
    correlation[:, 1:] = 3 * correlation[::-1, 1:]
    before, after = (
        parallel_env("small").reset(options={"network": each})[0]
        for each in (network, network.replace(correlation=correlation))
    )
    for key, values in before["ue_0"].items():
        np.testing.assert_allclose(after["ue_0"][key], values, atol=1e-7)
    assert not np.allclose(after["ue_1"]["gain"], before["ue_1"]["gain"])
    assert_same(before["ue_0"]["gain"].shape, (8,))
