"""What RL libraries expect of infos, errors and wrappers."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3 import PPO

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv_agents.sb3 import graph_ppo
from tests.support import ENV, TRAFFIC, with_the_steps_info


@pytest.mark.parametrize("error", [TypeError, ValueError])
@pytest.mark.parametrize("name", [ENV, TRAFFIC, "CellFreeUplinkSimple-v0"])
def test_an_unknown_argument_reads_as_python_words_it(name, error):
    with pytest.raises(error, match="unexpected keyword argument 'frameskip'"):
        gym.make(name, frameskip=1)


@pytest.mark.parametrize("real_info", [False, True])
@pytest.mark.parametrize(
    ("name", "arguments"), [(ENV, {}), (ENV, {"joint_pilots": True}), (TRAFFIC, {"shaping": True})]
)
def test_reset_has_the_keys_and_shapes_of_step(name, arguments, real_info):
    env = gym.make(name, config="small", real_info=real_info, **arguments)
    first = env.reset(seed=0)[1]
    info = env.step(env.action_space.sample())[-1]
    assert data_equivalence(first, {key: np.zeros_like(value) for key, value in info.items()})
    assert any(map(np.iscomplexobj, info.values())) != real_info


def test_real_info_keeps_the_precoders_as_pairs():
    infos = []
    for real_info in (False, True):
        envs = gym.make_vec(ENV, 2, config="small", real_info=real_info)
        envs.reset(seed=0)
        infos.append(envs.step(np.full((2, 16), 0.3) * np.arange(16) / 16)[-1]["final_info"])
    assert infos[0]["precoders"].imag.any()
    np.testing.assert_array_equal(infos[1]["precoders"] @ [1, 1j], infos[0]["precoders"])


@pytest.mark.parametrize("autoreset", [AutoresetMode.SAME_STEP, AutoresetMode.NEXT_STEP])
@pytest.mark.parametrize("mode", ["difference", "ratio"])
@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
def test_a_relative_vector_is_a_vector_of_relative_environments(receiver, mode, autoreset):
    task = {"config": "small", "receiver": receiver, "episode_length": 2}
    native = gym.make_vec(ENV, 3, autoreset_mode=autoreset, **task)
    native = cfenv.RelativeReward(native, "wmmse", mode)
    plain = SyncVectorEnv(
        [lambda: cfenv.RelativeReward(gym.make(ENV, **task), "wmmse", mode)] * 3,
        autoreset_mode=autoreset,
    )
    np.testing.assert_equal(native.reset(seed=0), plain.reset(seed=0))
    native.action_space.seed(0)
    for _ in range(6):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), with_the_steps_info(plain.step(actions))
        for info in (ours[-1], theirs[-1]):
            info.pop("final_obs", None)
        assert data_equivalence(ours, theirs)


def test_the_sb3_form_logs_returns_without_a_monitor():
    envs = CellFreeVecEnv(2, config="small", observation="flat-compact", episode_length=3)
    envs.reset()
    steps = [envs.step(np.zeros((2, 16))) for _ in range(6)]
    assert steps[5][3][1]["episode"]["r"] == pytest.approx(sum(s[1][1] for s in steps[3:]))
    model = PPO("MlpPolicy", envs, n_steps=32).learn(64)
    assert [episode["l"] for episode in model.ep_info_buffer] == [3] * 20


@pytest.mark.parametrize("task", [{}, {"receiver": "centralized"}, {"joint_pilots": True}])
def test_the_graph_policy_reads_its_sizes_from_the_environment(task):
    env = gym.make(ENV, config="small", **task)
    model = graph_ppo(env, drops=2, tries=2, seed=0).learn(8)
    action = cfenv.load_policy(model, env)(env.reset(seed=0)[0])
    assert action in env.action_space
