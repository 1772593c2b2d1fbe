import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import cfenv
import cfenv_baselines
from cfenv.receivers.compiled import estimate_covariance, estimation_error
from cfenv_baselines import (
    eigenbeam,
    gradient_ascent,
    iwmmse,
    iwmmse_converged,
    iwmmse_fast,
    joint_ascent,
    least_error_pilots,
    power_control,
)
from tests.support import (
    ALL_RECEIVERS,
    DEGENERATE,
    RECEIVERS,
    degenerate_network,
    networks,
    problem_for,
    some_network,
)

SOLVERS = [iwmmse, iwmmse_fast, iwmmse_converged, gradient_ascent]


def power(precoders):
    return np.linalg.norm(precoders, axis=(1, 2)) ** 2


def assert_sound(problem, solution):
    assert (power(solution.precoders) <= problem.network.max_power * (1 + 1e-12)).all()
    assert (np.diff(solution.history) >= 0).all()
    assert solution.objective == pytest.approx(problem.objective(solution.precoders), abs=1e-9)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized", "lsfd-mr-monte-carlo"])
@given(networks)
def test_every_plain_update_ascends(receiver, network):
    problem, precoders = problem_for(network, receiver), network.no_precoding()
    for _ in range(6):
        updated = problem.minimize(problem.quadratic_model(precoders))
        assert problem.objective(updated) >= problem.objective(precoders) - 1e-11
        precoders = updated


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("receiver", RECEIVERS)
@settings(max_examples=6)
@given(networks)
def test_solutions_are_feasible_and_honest(solver, receiver, network):
    problem = problem_for(network, receiver)
    assert_sound(problem, solver(problem))


@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
def test_degenerate_networks(kind, receiver):
    network = degenerate_network(kind).replace(weights=[1, 2, 0])
    problem = problem_for(network, receiver)
    for solver in (iwmmse, iwmmse_fast, gradient_ascent):
        solution = solver(problem)
        assert_sound(problem, solution)
        assert solution.objective >= problem.objective(network.no_precoding()) - 1e-9
        for start in (0 * network.no_precoding(), eigenbeam(network)):
            assert_sound(problem, solver(problem, initial=start))


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
def test_the_limit_meets_the_kkt_conditions(receiver):
    problem = problem_for(some_network(2, (4, 4, 2, 2)), receiver)
    precoders = iwmmse(problem, max_iterations=5000, tolerance=1e-14).precoders
    slope = np.zeros_like(precoders)
    for index in np.ndindex(precoders.shape):
        for unit in (1, 1j):
            step = np.zeros_like(precoders)
            step[index] = 1e-6 * unit
            rise = problem.objective(precoders + step) - problem.objective(precoders - step)
            slope[index] += unit * rise / 2e-6
    multipliers = (precoders.conj() * slope).real.sum((1, 2)) / problem.network.max_power
    assert_allclose(slope, multipliers[:, None, None] * precoders, atol=1e-4)
    assert (multipliers > -1e-5).all()
    assert_allclose(multipliers * (problem.network.max_power - power(precoders)), 0, atol=1e-5)


def test_the_three_stopping_rules():
    problem = cfenv.make_problem(cfenv.Scenario().draw(0))
    converged = iwmmse(problem)
    changes = np.diff(converged.history) / converged.history[:-1]
    assert converged.stop_reason == "converged"
    assert changes[-1] <= 5e-4 < changes[:-1].min()
    assert converged.history[0] == pytest.approx(
        problem.objective(problem.network.no_precoding()), 1e-12
    )

    cut = iwmmse(problem, max_iterations=3)
    assert cut.stop_reason == "max_iterations"
    assert_allclose(cut.history, converged.history[:4], rtol=1e-13)

    # From the true optimum, L-MMSE's update, which ignores the combiner's response, goes down.
    sampled = problem_for(some_network(1, (4, 4, 2, 2)), "lsfd-lmmse")
    best = gradient_ascent(sampled, 500, 1e-12).precoders
    decreased = iwmmse(sampled, initial=best)
    assert decreased.stop_reason == "decreased"
    assert_array_equal(decreased.precoders, best)


@pytest.mark.parametrize(
    ("receiver", "drops", "gain", "margin"),
    [("lsfd-mr", 150, 19, 1.5), ("lsfd-lmmse", 80, 29, 4), ("centralized", 150, 19.5, 2)],
)
def test_gains_at_the_papers_size(receiver, drops, gain, margin):
    start = end = 0
    for seed in range(drops):
        network = cfenv.Scenario().draw(seed)
        problem = problem_for(network, receiver, samples=100, seed=seed)
        fresh = problem_for(network, receiver, samples=512, seed=999, estimates=problem.estimates)
        start += fresh.objective(network.no_precoding())
        end += fresh.objective(iwmmse(problem).precoders)
    assert 100 * (end / start - 1) == pytest.approx(gain, abs=margin)


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_acceleration_gets_as_far_on_half_the_evaluations(receiver):
    ratios = []
    for seed in range(500, 512):
        problem = problem_for(cfenv.Scenario().draw(seed), receiver, samples=64)
        plain = iwmmse(problem)
        fast = iwmmse_fast(problem, max_iterations=plain.evaluations // 2 - 1, tolerance=0)
        assert fast.evaluations <= plain.evaluations / 2
        ratios.append(fast.objective / plain.objective)
    assert np.mean(ratios) > 1


def test_joint_ascent_beats_fixed_pilots():
    problem = cfenv.make_problem(cfenv.Scenario().draw(0))
    solution = joint_ascent(problem)
    assert_sound(problem.with_pilot_precoders(solution.pilot_precoders), solution)
    assert solution.objective > 1.05 * iwmmse(problem).objective


def test_least_error_pilots_are_a_minimum_of_the_total_error():
    network = some_network(4, (3, 3, 2, 2), pilots=[0, 1, 0])

    def total_error(pilots):
        sent = network.replace(pilot_precoders=pilots)
        return np.einsum("mkii->", sent.correlation - estimate_covariance(sent)).real

    best = least_error_pilots(network, 500)
    assert estimation_error(network)[0] == pytest.approx(total_error(network.pilot_precoders))
    rng = np.random.default_rng(0)
    for _ in range(30):
        near = best + 0.01 * rng.standard_normal(best.shape)
        near *= np.sqrt(network.max_power / power(near)).clip(max=1)[:, None, None]
        assert total_error(near) > total_error(best) * (1 - 1e-5)


def test_the_eigenbeam_delivers_the_most_power():
    network = some_network(shape=(1, 1, 2, 3))
    blocks = network.correlation.reshape(3, 2, 3, 2)
    beam = eigenbeam(network)[0]
    delivered = np.einsum("ab,aibi->", beam @ beam.conj().T, blocks).real
    most = np.linalg.eigvalsh(np.einsum("aibi->ab", blocks))[-1] * network.max_power[0]
    assert delivered == pytest.approx(most)


@pytest.mark.parametrize(
    "options", [{"max_iterations": -1}, {"tolerance": np.nan}, {"initial": np.ones((3, 2, 2))}]
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        iwmmse(cfenv.make_problem(some_network()), **options)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
@given(networks)
def test_no_powers_beat_the_fixed_points(receiver, network):
    problem = problem_for(network, receiver, objective="max-min")
    found = power_control(problem, 2000, 1e-6)
    assert_sound(problem, found)
    ratios = problem.spectral_efficiency(found.precoders) / network.weights
    assert ratios.max() == pytest.approx(ratios.min(), 1e-5)
    for factors in np.random.default_rng(0).uniform(0.9, 1.1, (10, network.num_ues)):
        factors = np.minimum(factors, network.max_power / power(found.precoders))
        near = found.precoders * factors[:, None, None] ** 0.5
        assert problem.objective(near) <= found.objective * (1 + 1e-5)


@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.parametrize("objective", ["max-min", "proportional-fair"])
def test_fair_solvers_on_degenerate_networks(kind, objective):
    problem = cfenv.make_problem(
        degenerate_network(kind).replace(weights=[1, 2, 0]), objective=objective
    )
    for solver in (power_control, iwmmse_fast, iwmmse_converged):
        assert_sound(problem, solver(problem))


def test_with_one_antenna_every_stronger_solver_finds_the_max_min_optimum_in_few_steps():
    task = cfenv.load_task("power-control")
    problem = cfenv.make_problem(task.draw(0), objective="max-min")
    best = power_control(problem, 1000).objective
    assert best > 1.1 * iwmmse(problem).objective
    for solver in (iwmmse_fast, iwmmse_converged, gradient_ascent):
        found = solver(problem)
        assert (found.objective, found.evaluations < 60) == (pytest.approx(best, 1e-3), True)


@pytest.mark.parametrize(("objective", "least"), [("max-min", 1.03), ("proportional-fair", 0.99)])
def test_a_few_fast_updates_match_the_reference_under_fair_objectives(objective, least):
    problems = [
        cfenv.make_problem(cfenv.Scenario().draw(s), objective=objective) for s in range(12)
    ]
    fast = sum(iwmmse_fast(problem, 6).objective for problem in problems)
    plain, reference = (sum(iwmmse(problem, n).objective for problem in problems) for n in (6, 20))
    assert fast > least * reference > plain


@pytest.mark.parametrize("objective", ["sum", "max-min", "proportional-fair"])
@pytest.mark.parametrize(
    "solve",
    [getattr(cfenv_baselines, name) for name in ("iwmmse", "iwmmse_fast", "iwmmse_converged")]
    + [getattr(cfenv_baselines, name) for name in ("gradient_ascent", "power_control")]
    + [cfenv_baselines.joint_ascent, lambda p: cfenv_baselines.choice_ascent(p, ["bits"], 5)],
)
def test_evaluations_count_every_call_to_the_problem(solve, objective, monkeypatch):
    options = {"objective": objective, "fronthaul_bits": 8}
    problem, calls = cfenv.make_problem(some_network(shape=(3, 2, 1, 2)), **options), []

    def spy(kind, name, method):
        def outermost(*given):
            before = len(calls)
            found = method(*given)
            calls[before:] = [name]
            return found

        monkeypatch.setattr(kind, name, outermost)

    for name in ("spectral_efficiency", "quadratic_model", "gradient", "choice_gradient"):
        spy(cfenv.Problem, name, getattr(cfenv.Problem, name))
    spy(type(problem), "joint_gradient", type(problem).joint_gradient)
    assert solve(problem).evaluations == len(calls) > 0
