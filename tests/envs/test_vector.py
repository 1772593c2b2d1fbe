import copy
import multiprocessing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from threadpoolctl import threadpool_info, threadpool_limits

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv.support.threads import Threads
from tests.support import ENV, assert_same, unlogged, with_the_steps_info

TASKS = [
    {},
    {"episode_length": 3, "observation": "flat"},
    {"receiver": "centralized", "episode_length": 2},
    {"receiver": "centralized", "observation": "compact", "weight_range": (0, 2)},
    {"receiver": "lsfd-lmmse", "samples": 8},
    {"joint_pilots": True},
]
tasks = pytest.mark.parametrize("task", TASKS, ids=str)


def maker(**task):
    return partial(gym.make, f"cfenv:{ENV}", config="small", **task)


@tasks
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("threads", [1, 3])
def test_it_equals_sync_vector_env(task, mode, threads):
    ours = gym.make_vec(ENV, 5, config="small", autoreset_mode=mode, num_threads=threads, **task)
    theirs = SyncVectorEnv([maker(**task)] * 5, autoreset_mode=mode)
    assert ours.metadata["autoreset_mode"] == mode
    assert ours.observation_space == theirs.observation_space
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    ours.action_space.seed(0)
    for step in range(8):
        actions = ours.action_space.sample()
        expected = with_the_steps_info(theirs.step(actions))
        assert_same(ours.step(actions), expected)
        # A partial reset puts the episodes out of step with each other.
        mask = (expected[2] & (mode == AutoresetMode.DISABLED)) | (np.arange(5) == step)
        if mask.any():
            assert_same(*(env.reset(options={"reset_mask": mask}) for env in (ours, theirs)))


def test_by_default_every_step_pays():
    envs = gym.make_vec(ENV, num_envs=40, config="small")
    assert envs.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP
    envs.reset(seed=0)
    actions = envs.action_space.sample()
    assert (envs.step(actions)[1] > 0).all()
    twin = copy.deepcopy(envs)
    assert_same(twin.step(actions), envs.step(actions))


@tasks
def test_the_sb3_adapter_equals_dummy_vec_env(task):
    ours, theirs = CellFreeVecEnv(3, config="small", **task), DummyVecEnv([maker(**task)] * 3)
    network = cfenv.load_task("small").draw(99)
    for envs, seed in ((ours, 4), (theirs, 4 * 2**32)):
        envs.seed(seed)
        envs.set_options([{}, {"network": network}, {}])
    assert_same(dict_or_array(ours.reset()), dict_or_array(theirs.reset()))
    for _ in range(5):
        actions = np.array([ours.action_space.sample() for _ in range(3)])
        assert_same(unlogged(ours.step(actions)), theirs.step(actions))


def test_the_sb3_adapter_reaches_each_copy_as_dummy_vec_env_does():
    network, action = cfenv.load_task("small").draw(99), np.full(16, 0.1)

    def use(envs, seed):
        envs.seed(seed)
        seen = [dict_or_array(envs.reset())]
        envs.set_options([{}, {"network": network}, {}])
        seen += [dict_or_array(envs.reset()), envs.env_method("score", action)]
        seen += [envs.env_method("reset", seed=9, indices=2), envs.get_attr("np_random_seed")]
        seen += [envs.env_method("encode", network.no_precoding() / 2, indices=[0, 1])]
        seen += [[problem.network.gains for problem in envs.get_attr("problem")]]
        envs.set_attr("label", "mine", indices=1)
        seen += [envs.get_attr("label", 1), envs.has_attr("label")]
        assert envs.get_attr("action_space") == [envs.action_space] * 3
        assert envs.get_attr("observation_space") == [envs.observation_space] * 3
        return [*seen, unlogged(envs.step(np.array([action] * 3))), dict_or_array(envs.reset())]

    ours = CellFreeVecEnv(3, config="small")
    assert_same(use(ours, 4), use(DummyVecEnv([maker()] * 3), 4 * 2**32))
    assert len(ours.get_attr("problems")[0]) == 3


def test_the_seeds_are_those_of_sync_vector_env():
    ours, theirs = gym.make_vec(ENV, 3, config="small"), SyncVectorEnv([maker()] * 3)
    ours.reset(seed=7), theirs.reset(seed=7)
    assert ours.np_random_seed == theirs.np_random_seed == (7, 8, 9)
    assert [rng.random() for rng in ours.np_random] == [rng.random() for rng in theirs.np_random]


def dict_or_array(observation):
    return dict(observation) if isinstance(observation, dict) else observation


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_subprocesses_after_first_use(method):
    local = DummyVecEnv([maker()] * 2)
    local.seed(0), local.reset()
    actions = np.full((2, 16), 0.1)
    expected = local.step(actions)[1]
    remote = SubprocVecEnv([maker()] * 2, start_method=method)
    remote.seed(0), remote.reset()
    np.testing.assert_allclose(remote.step(actions)[1], expected, rtol=1e-6)
    remote.close()


def test_the_threads_survive_a_fork():
    envs = gym.make_vec(ENV, 8, config="small", num_threads=2)
    envs.reset(seed=0)
    context, actions = multiprocessing.get_context("fork"), envs.action_space.sample()
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put(envs.step(actions)[1]), daemon=True)
    child.start()
    assert_same(queue.get(timeout=120), envs.step(actions)[1])


def test_blas_has_one_thread_while_the_threads_work():
    seen = []

    def work(_):
        seen.extend(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2):
        Threads(2).run(work, [slice(0), slice(1)])
    assert set(seen) == {1}


def test_bad_input():
    with pytest.raises(ValueError, match="memory limit"):
        gym.make_vec(ENV, 10**6)
    with pytest.raises(ValueError, match="did you mean 'SameStep'"):
        gym.make_vec(ENV, 2, autoreset_mode="same_step")
    envs = gym.make_vec(ENV, 2, config="small", autoreset_mode="Disabled")
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 16)))
    envs.reset()
    with pytest.raises(ValueError, match="actions has shape"):
        envs.step(np.zeros(16))
    envs.step(np.zeros((2, 16)))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 16)))
