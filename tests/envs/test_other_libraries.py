"""What other libraries need of us, without those libraries."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import VecNormalize

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv, SimpleVecEnv
from cfenv_agents.data import Demonstrations
from tests.support import ENV, python

IDS = [name for name in gym.registry if name.startswith("CellFree")]


def task_of(env):
    return getattr(env, "ordinary", env).task


@pytest.mark.parametrize("name", IDS)
def test_each_class_suits_skrl_and_rllib(name):
    assert gym.vector.VectorEnv in type(gym.make_vec(name, 10)).__bases__
    if gym.spec(name).entry_point:
        kind = type(gym.make(name).unwrapped)
        env = kind({"num_aps": 3, "render_mode": "rgb_array"})
        assert (task_of(env).num_aps, env.render_mode) == (3, "rgb_array")
        assert task_of(kind({})) == task_of(kind())


def test_an_old_gymnasium_gets_advice():
    code = """
import gymnasium
del gymnasium.vector.AutoresetMode
try:
    import cfenv
except ImportError as error:
    assert "pip install 'gymnasium>=1.2'" in str(error)
else:
    raise AssertionError
"""
    python(code)


def test_relative_rewards_for_stable_baselines3():
    envs = cfenv.RelativeReward(CellFreeVecEnv(2, config="small"), "iwmmse", mode="ratio")
    single = cfenv.RelativeReward(gym.make(ENV, config="small"), "iwmmse", mode="ratio")
    envs.seed(0)
    envs.reset()
    single.reset(seed=1)
    _, rewards, _, infos = envs.step(np.zeros((2, 16)))
    assert rewards[1] == pytest.approx(single.step(np.zeros(16))[1])
    assert rewards[1] == pytest.approx(infos[1]["absolute_reward"] / infos[1]["reference_reward"])
    assert len(envs.get_attr("problems")[0]) == 2
    with pytest.raises(ValueError, match="around the result"):
        cfenv.RelativeReward(VecNormalize(CellFreeVecEnv(2, config="small")))
    with pytest.raises(ValueError, match="relative already"):
        cfenv.RelativeReward(SimpleVecEnv("CellFreeUplinkSimple-v0", 2))


def test_a_training_set_takes_slices_and_arrays(tmp_path):
    cfenv.datasets.write_dataset(
        tmp_path, "small", drops=1003, policy="no-precoding", progress=False
    )
    examples, numbers = cfenv.datasets.load_dataset(tmp_path), np.arange(1003)
    for index in (
        np.s_[::-250],
        np.s_[998:],
        [1002, -1003, 7, 7],
        numbers % 500 == 1,
        np.s_[:0],
        [],
    ):
        found, each = examples[index], [examples[number] for number in numbers[index]]
        assert found["score"].tolist() == [one["score"] for one in each]
        assert found["observation"]["gain"].tolist() == [
            one["observation"]["gain"].tolist() for one in each
        ]
    assert Demonstrations(tmp_path)[:]["action"].shape == (1003, 16)
    with pytest.raises(IndexError, match="1003"):
        examples[[0, 1003]]
    with pytest.raises(TypeError, match="whole numbers"):
        examples[[0.5]]
