"""What the environments give by default is right, or is refused."""

import tracemalloc
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers.vector import RecordEpisodeStatistics

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv.support.configs import to_toml
from tests.support import ENV


def test_info_is_the_steps_own_under_same_step_resets():
    envs = gym.make_vec(ENV, 3, config="small")
    envs.reset(seed=0)
    _, rewards, _, _, info = envs.step(envs.action_space.sample())
    assert info["_spectral_efficiency"].all()
    assert info["spectral_efficiency"].sum(1) == pytest.approx(rewards)


def test_the_default_mode_logs_right_returns_or_is_refused(monkeypatch):
    monkeypatch.setattr("cfenv.envs.vector._LOGS_SAME_STEP_SINCE", (1, 4))
    if not gym.__version__.startswith(("1.2", "1.3")):
        envs = RecordEpisodeStatistics(gym.make_vec(ENV, 2, config="small"))
        envs.reset(seed=0)
        for _ in range(3):
            _, rewards, _, _, info = envs.step(envs.action_space.sample())
            assert info["episode"]["r"] == pytest.approx(rewards)
        monkeypatch.setattr(gym, "__version__", "1.3.0")
    with pytest.raises(ValueError, match="autoreset_mode is not given"):
        gym.make_vec(ENV, 2)
    assert gym.make_vec(ENV, 2, autoreset_mode="SameStep").num_envs == 2
    assert CellFreeVecEnv(2).num_envs == 2


def test_sb3s_seeds_share_no_drop():
    def drops(seed):
        envs = CellFreeVecEnv(8, config="small", observation="flat")
        envs.seed(seed)
        return {row.tobytes() for row in envs.reset()}

    runs = [drops(seed) for seed in (0, 1, None, None)]
    assert len(set.union(*runs)) == 32
    assert drops(1) == runs[1]


def test_the_sb3_adapter_keeps_keys_that_contain_final():
    class Noting(gym.vector.VectorWrapper):
        def step(self, actions):
            *outcome, info = self.env.step(actions)
            return *outcome, info | {"final_load": np.ones(2), "_final_load": np.ones(2, bool)}

    envs = CellFreeVecEnv(2, config="small", episode_length=3).wrapped_in(Noting)
    envs.reset()
    assert envs.step(np.zeros((2, 16)))[3][0]["final_load"] == 1


def test_bits_that_are_encoded_for_a_sounded_observation_are_played():
    task = {"config": "small", "decisions": ("precoders", "bits"), "fronthaul_bits": 12}
    env = gym.make(ENV, knowledge="sounded", **task).unwrapped
    network = cfenv.network_from_observation(env.reset(seed=0)[0], env)
    bits = 12 * np.random.default_rng(0).dirichlet([20] * network.num_ues, network.num_aps)
    action = env.encode(network.no_precoding(), network=network, bits=bits)
    np.testing.assert_allclose(env.step(action)[4]["bits"], bits, 1e-3)


def test_a_task_file_keeps_none_and_infinity(tmp_path):
    @cfenv.register
    @dataclass(frozen=True)
    class Capped(cfenv.Objective):
        name = "capped-or-not"
        cap: float | None = 2.0
        floor: float = 0.0

        def value(self, efficiency, weights):
            return efficiency.clip(self.floor, self.cap).sum(-1)

    task = cfenv.load_task("small", objective=Capped(None, -np.inf))
    (tmp_path / "task.toml").write_text(to_toml(task))
    assert cfenv.load_task(tmp_path / "task.toml").objective == Capped(None, -np.inf)


def test_a_solver_plays_its_real_last_iterate_on_the_tasks_backend(few_drops):
    backends = set()

    def slow(problem):
        backends.add(problem.task.backend)
        yield from [0.1 * problem.network.no_precoding()] * 1500
        yield problem.network.no_precoding()

    task, options = cfenv.load_task("small", backend="numpy"), {"progress": False}
    scores = cfenv.evaluate(slow, tasks={"mine": task}, **options)[0].tasks["mine"]
    assert scores.runs[0].scores == pytest.approx(scores.no_precoding, 1e-4)
    cfenv.sweep(slow, task=task, over={"num_aps": [3]}, drops=1, **options)
    cfenv.convergence(slow, task=task, drops=1, max_iterations=2, **options)
    assert backends == {"numpy"}


def test_many_actions_are_scored_in_little_memory():
    env = gym.make("CellFreeUplinkSimple-v0").unwrapped
    env.reset(seed=0)
    actions = np.zeros((8000, *env.action_space.shape))
    env.score(actions[:2])
    tracemalloc.start()
    env.score(actions)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * actions.nbytes + 8e6


def test_a_posterior_past_the_memory_limit_is_refused():
    env = gym.make(ENV, config="sounded", num_aps=200, num_ues=100, coherence_length=1000)
    with pytest.raises(ValueError, match="memory limit"):
        cfenv.load_policy("bayesian", env)
