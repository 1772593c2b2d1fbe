"""`graph_ppo` learns from what it was given, or refuses."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv_agents.sb3 import graph_ppo
from tests.support import ENV


@pytest.fixture
def env():
    return gym.make(ENV, config="small")


def test_runs_share_no_drop(env):
    runs = [
        graph_ppo(env, 4, 2, seed=seed).get_env().reset()["gain"] for seed in (0, 1, None, None)
    ]
    assert len(np.unique(np.concatenate(runs), axis=0)) == 16


def test_wrappers_are_refused(env):
    with pytest.raises(ValueError, match="the wrapper TransformReward"):
        graph_ppo(gym.wrappers.TransformReward(env, np.log))


def test_each_block_of_the_centralized_receiver_gets_its_own_action():
    env = gym.make(ENV, config="small", receiver="centralized", episode_length=3)
    blocks = [env.reset(seed=0)[0], env.step(np.zeros(16))[0]]
    model = graph_ppo(env, 2, 2, seed=0).learn(8)
    blocks = [{key: block[key] for key in model.observation_space} for block in blocks]
    both = {key: np.stack([block[key] for block in blocks]) for key in blocks[0]}
    together = model.predict(both, deterministic=True)[0]
    alone = [model.predict(block, deterministic=True)[0] for block in blocks]
    assert abs(alone[0] - alone[1]).max() > 1e-3
    np.testing.assert_allclose(together, alone, atol=1e-5)


def test_a_loaded_model_never_learns_from_rewards_that_are_not_centred(env, tmp_path):
    graph_ppo(env, 2, 2, seed=0).learn(4).save(tmp_path / "model")
    for plain in (env, CellFreeVecEnv(4, config="small")):
        with pytest.raises(ValueError, match="set_parameters"):
            PPO.load(tmp_path / "model", env=plain, device="cpu").learn(8)
    model = graph_ppo(env, 2, 2)
    model.set_parameters(tmp_path / "model")
    assert model.learn(8).num_timesteps == 8
