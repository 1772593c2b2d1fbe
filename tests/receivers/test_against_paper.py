import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfenv
from cfenv_baselines import joint_ascent
from tests.paper import Paper
from tests.support import (
    DEGENERATE,
    degenerate_network,
    problem_for,
    seeds,
    some_network,
    some_precoders,
)

tiny_shapes = st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(1, 2), st.integers(1, 3))


def dense(problem, precoders):
    paper = Paper(problem.network)
    if problem.receiver == "centralized":
        return paper.centralized(problem.estimates, precoders)
    return paper.mr(precoders)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
@settings(max_examples=12)
@given(seeds, tiny_shapes)
def test_se_and_update_equal_the_dense_equations(receiver, seed, shape):
    problem = problem_for(some_network(seed, shape), receiver)
    precoders = some_precoders(problem.network, seed)
    se, update = dense(problem, precoders)
    assert_allclose(problem.spectral_efficiency(precoders), se, atol=1e-9)
    assert_allclose(problem.minimize(problem.quadratic_model(precoders)), update(), atol=1e-7)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.parametrize("rank", [1, None])
def test_degenerate_networks_give_the_pseudo_inverse_value(receiver, kind, rank):
    problem = problem_for(degenerate_network(kind), receiver)
    precoders = some_precoders(problem.network, rank=rank)
    precoders[2] = 0
    assert_allclose(problem.spectral_efficiency(precoders), dense(problem, precoders)[0], atol=1e-7)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse", "lsfd-mr-monte-carlo"])
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_networks_agree_between_backends(receiver, kind):
    network = degenerate_network(kind)
    precoders = some_precoders(network, rank=1)
    compiled, readable = (
        problem_for(network, receiver, backend=backend).spectral_efficiency(precoders)
        for backend in ("compiled", "numpy")
    )
    assert_allclose(compiled, readable, rtol=0, atol=1e-9)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse"])
def test_a_simulation_that_sends_pilots(receiver):
    network = some_network(5, (3, 3, 2, 2), pilots=[0, 1, 0])
    precoders = some_precoders(network)
    simulated = Paper(network).simulate_lsfd(precoders, mmse=receiver == "lsfd-lmmse")
    se = problem_for(network, receiver, samples=40_000).spectral_efficiency(precoders)
    assert_allclose(se, simulated, rtol=0.02)


@pytest.mark.parametrize("fading", ["weichselberger", "kronecker"])
@pytest.mark.parametrize("pilots", ["optimised", "singular"])
def test_pilot_precoders_against_a_simulation(fading, pilots):
    scenario = cfenv.Scenario(num_aps=4, num_ues=4, ue_antennas=3, area_side=400, fading=fading)
    problem = cfenv.make_problem(scenario.draw(1))
    if pilots == "optimised":
        solution = joint_ascent(problem)
        precoders, sent = solution.precoders, solution.pilot_precoders
        values = np.linalg.svdvals(sent)
        assert (values[:, -1] < 0.02 * values[:, 0]).any()
    else:
        precoders = some_precoders(problem.network)
        sent = some_precoders(problem.network, 1, rank=1)
    problem = problem.with_pilot_precoders(sent)
    simulated = Paper(problem.network).simulate_lsfd(precoders)
    assert_allclose(problem.spectral_efficiency(precoders), simulated, rtol=0.03, atol=0.004)
    assert problem.objective(precoders) == pytest.approx(simulated.sum(), rel=0.015)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse"])
@given(seeds)
def test_rounding_in_singular_pilots_gains_nothing(receiver, seed):
    """Pilots that are singular but for noise at any level never beat the exact ones by it."""
    network = cfenv.Scenario(num_aps=4, num_ues=4, area_side=300, fading="iid").draw(seed)
    exact, precoders = some_precoders(network, seed, rank=1), some_precoders(network, seed + 1)
    problem = problem_for(network, receiver)

    def value(size):
        noise = some_precoders(network, seed + 2)
        return problem.with_pilot_precoders(exact + size * noise).objective(precoders)

    for size in (1e-16, 1e-14, 1e-12):
        assert value(size) == pytest.approx(value(0), abs=1e-5)
    # Well above rounding a faint direction is really there, and is worth a definite amount.
    ceiling = max(value(0), value(1e-4)) + 2e-3
    assert all(value(size) <= ceiling for size in (1e-10, 1e-9, 1e-8, 1e-7, 1e-6))
