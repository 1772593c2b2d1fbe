"""From an observation back to its problem, and the checks before any kernel is called."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from cfenv.solvers.iterations import iterate, update_slots
from cfenv.traffic.priorities import serve_priorities
from tests.support import ENV, RECEIVERS, TRAFFIC, problem_for, some_network


def test_a_citys_links_of_few_paths_are_rebuilt():
    env = gym.make(ENV, config="city")
    for seed in range(70):
        observation, _ = env.reset(seed=seed)
        true, rebuilt = env.unwrapped.problem, cfenv.problem_from_observation(observation, env)
        start = true.network.no_precoding()
        assert_allclose(rebuilt.spectral_efficiency(start), true.spectral_efficiency(start), 2e-3)


def test_a_network_in_single_precision_gains_no_direction():
    network = cfenv.load_task("city").draw(20)
    fields = {name: getattr(network, name) for name in ("correlation", "line_of_sight")}
    rounded = network.replace(**{name: v.astype(np.complex64) for name, v in fields.items()})
    found = (
        cfenv.make_problem(n).spectral_efficiency(n.no_precoding()) for n in (rounded, network)
    )
    assert_allclose(*found, 2e-3)


@pytest.mark.parametrize("policy", ["iwmmse", "eigenbeam", "gnn", "general", "ppo-mlp"])
@pytest.mark.parametrize(
    ("other", "what"),
    [("rician", "a line of sight"), ("clusters", "clusters"), ("centralized", "one block")],
)
def test_a_policy_refuses_the_observation_of_a_task_with_more(policy, other, what):
    with pytest.raises(ValueError, match=f"from a task with.* {what}"):
        cfenv.load_policy(policy, gym.make(ENV))(gym.make(ENV, config=other).reset(seed=0)[0])


@pytest.mark.parametrize("policy", ["iwmmse", "triage", "planner", "scheduler"])
def test_a_policy_without_batteries_refuses_them(policy):
    observation, _ = gym.make(TRAFFIC, config="battery").reset(seed=0)
    with pytest.raises(ValueError, match="from a task with batteries"):
        cfenv.load_policy(policy, gym.make(TRAFFIC))(observation)


def test_entries_that_change_nothing_are_allowed():
    observation, _ = gym.make(ENV, episode_length=2).reset(seed=0)
    policy = cfenv.load_policy("wmmse", gym.make(ENV))
    assert policy(observation | {"mine": np.zeros(1)}).any()


def test_a_scaled_table_of_pilots_is_refused():
    observation, _ = (env := gym.make(ENV)).reset(seed=0)
    with pytest.raises(ValueError, match="who shares a pilot"):
        cfenv.problem_from_observation(observation | {"pilots": -observation["pilots"]}, env)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("shape", [(3, 2, 2, 2), (3, 5, 2, 2), (3, 3, 2, 3)])
def test_another_problems_arrays_are_refused(receiver, backend, shape):
    problem = problem_for(some_network(), receiver, backend=backend)
    other = some_network(0, shape)
    start, weights, limits = other.no_precoding(), other.weights, other.max_power
    for call in (
        lambda: problem.minimize(problem_for(other, receiver).quadratic_model(start)),
        lambda: iterate(problem, start, weights, limits),
        lambda: update_slots(problem, start[None], weights[None], limits, limits, 1),
    ):
        with pytest.raises(ValueError, match="shape"):
            call()


def test_the_other_doors_to_the_kernels():
    env = cfenv.CellFreeUplinkEnv("small")
    env.reset(seed=0)
    start, edited = env.problem.network.no_precoding(), env.task.draw(0)
    edited.max_power = edited.max_power[:2]
    for call in (
        lambda: cfenv.make_problem(edited),
        lambda: cfenv.estimate_covariance(edited),
        lambda: env.reset(options={"network": edited}),
        lambda: env.encode(start[:2], network=edited),
        lambda: env.episodes.spectral_efficiency(np.arange(1), start[None, :2]),
        lambda: env.episodes.spectral_efficiency(np.array([5]), start[None]),
        lambda: serve_priorities([env.problem], np.zeros((1, 4)), np.ones(2, bool), np.ones(2), 1),
    ):
        with pytest.raises(ValueError, match=r"shape|rows is"):
            call()
