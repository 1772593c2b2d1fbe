"""Clusters, lines of sight and fair objectives, against outside code and a simulation."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfenv
from cfenv import differentiable
from cfenv_baselines import gradient_ascent, iwmmse, joint_ascent, power_control
from tests.paper import Paper, hermitian
from tests.support import (
    ALL_RECEIVERS,
    DATA,
    RECEIVERS,
    complex_normal,
    problem_for,
    seeds,
    shapes,
    some_network,
    some_precoders,
    with_features,
)

TEXTBOOK, RICIAN = (dict(np.load(DATA / f"{name}.npz")) for name in ("textbook", "rician"))
FAIR = ("max-min", "proportional-fair")


def network_of(case, **changes):
    given = {name: case[name] for name in cfenv.channels.network.ARGUMENTS if name in case}
    return cfenv.Network(**given | changes)


def efficiencies(network, precoders, estimates, backend):
    options = {
        "lsfd-mr": {},
        "lsfd-lmmse": {"samples": 20_000},
        "centralized": {"estimates": estimates},
    }
    problems = (problem_for(network, name, backend=backend, **options[name]) for name in RECEIVERS)
    return [problem.spectral_efficiency(precoders) for problem in problems]


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("kind", ["all", "clusters"])
def test_the_textbooks_values(kind, backend):
    network = network_of(TEXTBOOK, **({"serving": None} if kind == "all" else {}))
    mr, lmmse, central = efficiencies(
        network, network.no_precoding(), TEXTBOOK["estimates"], backend
    )
    assert_allclose(mr, TEXTBOOK[f"lsfd_mr_se_{kind}"], rtol=1e-9)
    assert_allclose(lmmse, TEXTBOOK[f"lsfd_lmmse_se_{kind}"], rtol=0.02)
    assert_allclose(central, TEXTBOOK[f"centralized_se_{kind}"], rtol=1e-9)
    best = power_control(cfenv.make_problem(network, objective="max-min"))
    assert best.objective >= TEXTBOOK[f"max_min_se_{kind}"]


def test_the_textbooks_rules():
    network = network_of(TEXTBOOK, serving=None)
    assert (network.with_user_centric_clusters().serving == TEXTBOOK["serving"]).all()
    pilots = cfenv.channels.clusters.quietest_pilots(network.gains, network.num_pilots)
    assert (pilots == network.groups).all()


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_the_rician_values(backend):
    network = network_of(RICIAN)
    mr, lmmse, central = efficiencies(network, RICIAN["precoders"], RICIAN["estimates"], backend)
    assert_allclose(mr, RICIAN["lsfd_mr_se"], rtol=1e-9)
    assert_allclose(lmmse, RICIAN["lsfd_lmmse_se"], rtol=0.02)
    assert_allclose(central, RICIAN["centralized_se"], rtol=1e-9)
    mr, lmmse, _ = efficiencies(network, network.no_precoding(), None, backend)
    assert_allclose(mr, RICIAN["outside_lsfd_mr_se"], rtol=0.02)
    assert_allclose(lmmse, RICIAN["outside_lsfd_lmmse_se"], rtol=0.02)


@pytest.mark.parametrize("mmse", [False, True])
def test_against_a_simulation_that_sends_pilots_and_data(mmse):
    """The SE is that of the best linear estimate of the data from the serving APs' outputs."""
    network, rng, blocks = with_features(some_network(5), 5), np.random.default_rng(0), 60_000
    paper, precoders = Paper(network), some_precoders(network)
    num_aps, num_ues, rows, antennas = network.shape
    # An AP knows the line of sight and takes it out of the pilots, so it estimates the rest.
    phases = np.exp(2j * np.pi * rng.random((blocks, num_aps, num_ues, 1, 1)))
    channels, estimates = (
        part + phases * network.line_of_sight for part in paper.send_pilots(blocks, 1)
    )
    data = complex_normal(rng, blocks, 1, num_ues, antennas, 1)
    heard = (channels @ precoders @ data).sum(2) + complex_normal(rng, blocks, num_aps, rows, 1)
    if mmse:
        sent = precoders @ hermitian(precoders)
        errors = [sum(paper.C_prime(m, k, sent[k]) for k in range(num_ues)) for m in range(num_aps)]
        heard = np.linalg.solve(
            (estimates @ sent @ hermitian(estimates)).sum(2) + errors + np.eye(rows), heard
        )
    outputs, errors = hermitian(estimates) @ heard[:, :, None], []
    for k in range(num_ues):
        seen, wanted = outputs[:, network.serving[:, k], k].reshape(blocks, -1), data[:, 0, k, :, 0]
        residual = wanted - seen @ np.linalg.lstsq(seen, wanted)[0]
        errors.append(np.linalg.solve(hermitian(wanted) @ wanted, hermitian(residual) @ residual))
    problem = problem_for(network, "lsfd-lmmse" if mmse else "lsfd-mr", samples=20_000)
    assert_allclose(problem.spectral_efficiency(precoders), paper.se(errors), rtol=0.03, atol=0.01)


@pytest.mark.parametrize(
    "shape", [(9, 3, 2, 2), (3, 9, 2, 2)], ids=["over streams", "over antennas"]
)
def test_a_cluster_is_the_centralized_receiver_of_its_aps_alone(shape):
    network = with_features(some_network(1, shape), 1)
    problem, precoders = problem_for(network, "centralized"), some_precoders(network)
    for k, aps in enumerate(network.serving.T):
        part = network.replace(
            correlation=network.correlation[aps], serving=None, line_of_sight=None
        )
        expected, _ = Paper(part).centralized(problem.estimates[aps], precoders)
        assert problem.spectral_efficiency(precoders)[k] == pytest.approx(expected[k], rel=1e-9)


@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
@given(seeds, shapes, st.booleans(), st.booleans())
def test_the_compiled_form_is_the_readable_one(receiver, seed, shape, clusters, line_of_sight):
    network = with_features(some_network(seed, shape), seed, clusters, line_of_sight)
    models = [
        problem_for(network, receiver, backend=backend).quadratic_model(some_precoders(network))
        for backend in ("compiled", "numpy")
    ]
    for ours, readable in zip(*models, strict=True):
        assert_allclose(ours, readable, atol=1e-8 * max(abs(readable).max(), 1))


def awkward(kind):
    network = with_features(some_network(2, (4, 3, 2, 2)), 2)
    serving = network.serving.copy()
    if kind == "unserved UE":
        serving[:, 1] = False
    elif kind == "idle AP":
        serving[0], serving[1] = False, True
    elif kind == "pure line of sight":
        return network.replace(correlation=0 * network.correlation)
    elif kind == "unserved UE of no weight":
        serving[:, 1] = False
        return network.replace(serving=serving, weights=[1, 0, 2])
    return network.replace(serving=serving)


AWKWARD = ["plain", "unserved UE", "idle AP", "pure line of sight", "unserved UE of no weight"]


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("objective", ["sum", *FAIR])
def test_values_and_gradients_in_every_form(kind, receiver, objective):
    network = awkward(kind)
    problem, precoders = (
        problem_for(network, receiver, objective=objective),
        some_precoders(network),
    )
    efficiency, slope = problem.gradient(precoders)
    weights, counted = network.weights, network.weights > 0
    expected = {
        "sum": weights @ efficiency,
        "max-min": (efficiency[counted] / weights[counted]).min(),
        "proportional-fair": np.prod(efficiency ** (weights / weights.sum())),
    }[objective]
    assert problem.objective(precoders) == pytest.approx(expected, abs=1e-12)
    assert (efficiency[1] == 0) == kind.startswith("unserved")

    direction = complex_normal(np.random.default_rng(0), *precoders.shape)
    up, down = (problem.objective(precoders + step * direction) for step in (1e-5, -1e-5))
    assert np.vdot(slope, direction).real == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-7)
    tensor, batch = (
        torch.tensor(precoders[None], requires_grad=True),
        differentiable.prepare([problem]),
    )
    value = problem.goal.value(differentiable.spectral_efficiency(batch, tensor), batch.weights)
    value.backward()
    assert value.item() == pytest.approx(expected, abs=1e-9)
    assert_allclose(tensor.grad[0], slope, atol=1e-6)

    solved = iwmmse(problem)
    assert solved.objective == pytest.approx(problem.objective(solved.precoders))
    assert solved.objective >= problem.objective(network.no_precoding()) - 1e-12


@pytest.mark.parametrize("kind", AWKWARD)
def test_the_pilot_gradient(kind):
    problem = cfenv.make_problem(awkward(kind), objective="proportional-fair")
    gradients = []
    for form in (
        differentiable.reward,
        lambda p, a: differentiable.compiled_objective(p, *differentiable.decode(p, a)),
    ):
        actions = torch.linspace(-0.2, 0.3, 36, dtype=torch.float64)[None].requires_grad_()
        form([problem], actions).backward()
        gradients.append(actions.grad)
    assert_allclose(*gradients, atol=1e-6)


def test_a_batch_may_mix_networks_with_and_without_the_new_fields():
    networks = [with_features(some_network(), 0, *on) for on in itertools.product([0, 1], repeat=2)]
    precoders = some_precoders(networks[0])
    for receiver in RECEIVERS:
        problems = [problem_for(network, receiver) for network in networks]
        batch = differentiable.spectral_efficiency(
            problems, torch.tensor(np.array([precoders] * 4))
        )
        assert_allclose(batch, [problem.spectral_efficiency(precoders) for problem in problems])


@pytest.mark.parametrize("objective", FAIR)
def test_the_reference_is_iwmmse_with_moving_weights(objective):
    network = some_network(4)
    problem = cfenv.make_problem(network, objective=objective)
    precoders, weights, values = network.no_precoding(), np.ones(3), []
    for _ in range(21):
        values.append(problem.objective(precoders))
        ratios = problem.spectral_efficiency(precoders) / network.weights
        fairer = weights * (ratios / np.exp(np.log(ratios).mean())) ** -0.5
        weights = fairer if objective == "max-min" else 1 / ratios
        precoders = Paper(network.replace(weights=weights)).mr(precoders)[1]()
    assert iwmmse(problem).objective == pytest.approx(max(values), rel=1e-6)


@pytest.mark.parametrize("task", ["max-min", "power-control"])
def test_power_control_reaches_the_max_min_optimum(task):
    """At the optimum all UEs have one SE and one sends at full power, which this loop finds."""
    network = cfenv.load_task(task, num_aps=30, num_ues=12, num_pilots=4).draw(0)
    problem, shares = cfenv.make_problem(network, objective="max-min"), np.ones(12)
    for _ in range(400):
        efficiency = problem.spectral_efficiency(
            network.no_precoding() * shares[:, None, None] ** 0.5
        )
        shares /= np.sqrt(efficiency) * (shares / np.sqrt(efficiency)).max()
    assert np.ptp(efficiency) < 1e-5
    found = power_control(problem)
    assert found.objective == pytest.approx(efficiency.min(), rel=2e-3)
    assert_allclose(found.precoders, found.precoders[:, :1, :1] * np.eye(network.ue_antennas))


@pytest.mark.parametrize("objective", FAIR)
def test_the_solvers_rank_as_stated(objective):
    task = cfenv.load_task("small", clusters="user-centric", rician=True)
    problems = [cfenv.make_problem(task.draw(seed), objective=objective) for seed in range(3)]
    solvers = power_control, iwmmse, gradient_ascent, lambda problem: joint_ascent(problem, 0, 1)
    means = [np.mean([solve(problem).objective for problem in problems]) for solve in solvers]
    assert means[0] < means[2] < means[3]
    assert means[1] < means[2] * (1 + 1e-4)
