"""The model-based policies for partial knowledge, and the search from several starts."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from cfenv.envs.team import by_ue
from cfenv.formulas.algebra import squared_norm
from cfenv.support import plugins
from cfenv.tasks.observer import converted
from cfenv_baselines import iwmmse, iwmmse_converged, iwmmse_fast, iwmmse_search
from cfenv_baselines.families import FAMILIES
from cfenv_baselines.local_model import links, model
from cfenv_baselines.local_model.constants import FOR_ALL
from cfenv_baselines.local_model.ladders import Paced
from cfenv_baselines.posterior import Posterior, Prior
from tests.support import ENV


def own_links(task, seed=0):
    env = cfenv.CellFreeUplinkEnv(task)
    return links.own_links(by_ue(env.reset(seed=seed)[0], task), task), env.problem


@pytest.mark.parametrize("family", ["paper", "city"])
def test_the_local_models_kernel_gives_what_its_formulas_do(family):
    seen, _ = own_links(cfenv.load_task("local", **FAMILIES[family]))
    given = seen, np.array(FOR_ALL["local"]), np.random.default_rng(0).normal(size=(10, 3))
    for found, expected in zip(model.solve(*given), model.solve(*given, "numpy"), strict=True):
        assert_allclose(found, expected, 1e-5, 1e-7)


@pytest.mark.parametrize("rician", [False, True])
def test_a_ue_that_is_alone_has_the_modelled_rate_and_climbs_as_i_wmmse_does(rician):
    task = cfenv.load_task("local-sum", num_aps=6, num_ues=1, rician=rician)
    seen, problem = own_links(task)
    # No others, and no price.
    rungs = model.solve(seen, np.array([0, 0, -50, -50, 0, 0, -50, 0, 1.0]), np.zeros((1, 1)))
    precoders = rungs.shapes[:, 0] * 0.2**0.5
    modelled = rungs.rates[0, 0] * problem.network.data_fraction / np.log(2)
    assert modelled == pytest.approx(problem.objective(precoders), 1e-4)
    assert modelled == pytest.approx(iwmmse(problem, 10, 0).objective, 1e-4)


def test_each_rung_of_the_ladder_for_traffic_is_faster_and_dearer():
    env = cfenv.CellFreeUplinkEnv("local-deadlines")
    form = Paced(env.task, np.array(FOR_ALL["local-deadlines"]))
    rungs = form.read(by_ue(env.reset(seed=0)[0], env.task)).rungs
    assert (np.diff(rungs.rates[:, :9]) > 1e-4).all()
    assert (np.diff(rungs.costs) > -1e-9).all()
    assert_allclose(squared_norm(rungs.shapes[:, -1]), 1, 0.05)


def mean_score(name, task, drops):
    env, total = gym.make(ENV, config=task), 0.0
    policy = cfenv.load_policy(name, env)
    for seed in range(drops):
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            observation, reward, done, *_ = env.step(policy(observation))
            total += reward
    return total / drops


@pytest.mark.parametrize("name", ["local-model", "model-net"])
@pytest.mark.parametrize(("task", "drops"), [("local-city", 12), ("local-deadlines-city", 1)])
def test_the_local_policies_carry_over_to_cities(name, task, drops):
    assert mean_score(name, task, drops) > 1.3 * mean_score("no-precoding", task, drops)


@pytest.mark.parametrize("family", ["paper", "city"])
def test_the_posterior_is_about_as_wide_as_its_errors(family):
    env, scores = cfenv.CellFreeUplinkEnv("sounded", **FAMILIES[family]), []
    for seed in range(6):
        shown = cfenv.network_from_observation(env.reset(seed=seed)[0], env)
        posterior, true = Posterior(shown, 4, Prior(), 16), env.problem.network.gains
        drawn = np.array([each.gains for each in posterior.draws()])
        scores += (drawn < true).mean(0)[posterior.mean().gains > 2].tolist()
    assert 0.4 < np.mean(scores) < 0.6
    assert 0.6 < np.mean((np.array(scores) > 0.1) & (np.array(scores) < 0.9)) < 0.9


def test_the_bayesian_policy_beats_the_solver_that_trusts_the_estimate():
    task = cfenv.load_task("sounded", num_aps=10, num_ues=6, ue_antennas=2)
    assert mean_score("bayesian", task, 12) > mean_score("iwmmse-fast", task, 12)
    with pytest.raises(cfenv.UnsupportedTask, match="from soundings"):
        cfenv.load_policy("bayesian", gym.make(ENV))


def test_the_search_finds_more_in_a_city_and_never_less():
    task = cfenv.load_task("city")
    problems = [task.problem(task.draw(seed)) for seed in range(8)]
    found = np.array([iwmmse_search(each, 12).objective for each in problems])
    before = np.array([iwmmse_converged(each, restarts=0).objective for each in problems])
    assert (found >= before).all()
    assert found.sum() > 1.001 * before.sum()


def test_the_fast_solver_keeps_up_where_pilots_are_scarce():
    task = cfenv.load_task("proportional-fair", num_ues=16, ue_antennas=2, num_pilots=4)
    for problem in (task.problem(task.draw(seed)) for seed in range(60)):
        assert iwmmse_fast(problem).objective > 0.99 * iwmmse(problem).objective


@pytest.mark.parametrize(
    "fields",
    [{"knowledge": "local"}, {"rician": True, "receiver": "centralized"}, {"knowledge": "sounded"}],
)
def test_a_full_observation_implies_the_compact_one(fields):
    full, compact = (
        cfenv.CellFreeUplinkEnv("small", observation=kind, **fields)
        for kind in ("full", "flat-compact")
    )
    found = converted(full.reset(seed=0)[0], full.task, compact.task)
    assert_allclose(found, compact.reset(seed=0)[0], atol=1e-5)


@pytest.mark.parametrize("task", ["local", "local-deadlines", "small"])
def test_a_shipped_policy_plays_the_environment_that_its_task_makes(task):
    env, played = gym.make(ENV, config=task), set()
    for name in plugins.registered("policies"):
        try:
            policy = cfenv.load_policy(name, env)
        except cfenv.UnsupportedTask:
            continue
        assert np.isfinite(env.step(policy(env.reset(seed=0)[0]))[1])
        played.add(name)
    assert {"best-learned", "best-classical", "local-model"} <= played
