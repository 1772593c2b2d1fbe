"""The downlink's SE against the textbook's code, a simulation, and its own other forms."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfenv
from cfenv import differentiable
from tests.support import DATA, complex_normal, some_network, with_features

DIRECTIONS = "downlink-mr", "downlink-mmse"
FIELDS = "correlation", "ap_antennas", "pilots", "max_power", "coherence_length", "serving"
SMALL = {"num_aps": 5, "num_ues": 6, "area_side": 300, "samples": 11}


def some_powers(network, seed=0):
    served = 1 if network.serving is None else network.serving
    return 0.03 * np.random.default_rng(seed).random(network.shape[:2]) * served


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("name", ["downlink-all", "downlink-clusters"])
def test_the_textbooks_values(name, backend):
    case = np.load(DATA / f"{name}.npz")
    network = cfenv.Network(**{field: case[field] for field in FIELDS})
    for receiver, key, error in zip(
        DIRECTIONS, ("mr_se", "local_mmse_se"), (1e-9, 0.02), strict=True
    ):
        problem = cfenv.make_problem(network, receiver, samples=20_000, seed=0, backend=backend)
        assert_allclose(problem.spectral_efficiency(case["powers"]), case[key], rtol=error)


def simulated(network, powers, is_mmse, blocks=60_000):
    """Send pilots, estimate, and measure the mean and the power of what each UE hears."""
    rng, (aps, ues, side, _) = np.random.default_rng(0), network.shape
    white = complex_normal(rng, blocks, aps, ues, side, 1)
    scattered = np.linalg.cholesky(network.correlation) @ white
    steady = np.exp(2j * np.pi * rng.random((blocks, aps, ues, 1, 1))) * network.line_of_sight
    sent = network.pilot_length**0.5 * network.pilot_precoders
    shared = 1.0 * (network.groups[:, None] == network.groups)
    noise = complex_normal(rng, blocks, aps, network.num_pilots, side, 1)[:, :, network.groups]
    pilots = np.einsum("kl,smlab->smkab", shared, sent * scattered) + noise
    psi = np.einsum("kl,mlab->mkab", shared, abs(sent) ** 2 * network.correlation) + np.eye(side)
    estimator = sent.conj() * network.correlation @ np.linalg.inv(psi)
    directions = estimates = steady + estimator @ pilots
    if is_mmse:
        error = network.correlation - estimator @ (sent * network.correlation)
        power = (network.max_power * network.serving)[..., None, None]
        heard = (power * (estimates @ estimates.conj().mT + error)).sum(2) + np.eye(side)
        directions = np.linalg.solve(heard[:, :, None], estimates)
    scales = np.sqrt(powers / (abs(directions) ** 2).sum((3, 4)).mean(0))
    channels, beams = (steady + scattered)[..., 0].conj(), directions[..., 0] * scales[..., None]
    gains = np.einsum("smka,smia->ski", channels, beams)
    signal = abs(gains.mean(0).diagonal()) ** 2
    rest = (abs(gains) ** 2).mean(0).sum(1) - signal + 1
    return network.data_fraction * np.log2(1 + signal / rest)


@pytest.mark.parametrize("receiver", DIRECTIONS)
def test_a_simulation_with_clusters_and_a_line_of_sight(receiver):
    network = with_features(some_network(1, (3, 4, 2, 1), pilots=[0, 1, 0, 0]), 1)
    powers = 20 * some_powers(network)
    found = cfenv.make_problem(network, receiver, samples=60_000, seed=0).spectral_efficiency(
        powers
    )
    assert_allclose(found, simulated(network, powers, receiver == DIRECTIONS[1]), 0.03, 1e-3)
    assert found.max() > 0.3


@given(
    st.integers(0, 999),
    st.tuples(st.integers(1, 10), st.integers(1, 5), st.integers(1, 3), st.just(1)),
    st.sampled_from(DIRECTIONS),
    st.booleans(),
    st.booleans(),
)
def test_the_kernels_are_the_formulas_and_the_gradient_is_the_slope(
    seed, shape, receiver, clusters, steady
):
    network = with_features(some_network(seed, shape), seed, clusters, steady)
    powers, step = some_powers(network, seed), some_powers(network, seed + 1)
    quick, plain = (
        cfenv.make_problem(network, receiver, samples=11, seed=0, backend=backend)
        for backend in ("compiled", "numpy")
    )
    for ours, theirs in zip(quick.gradient(powers), plain.gradient(powers), strict=True):
        assert_allclose(ours, theirs, 1e-9, 1e-12)
    change = np.subtract(*(quick.objective(powers * (1 + each * step)) for each in (1e-4, -1e-4)))
    assert (quick.gradient(powers)[1] * powers * step).sum() == pytest.approx(
        change / 2e-4, 1e-4, 1e-9
    )


def test_dead_links_and_unserved_ues_give_zero():
    network = some_network(0, (3, 3, 2, 1))
    correlation, serving = network.correlation.copy(), np.ones((3, 3), bool)
    correlation[:, 0], serving[:, 1], serving[2] = 0, False, False
    network = network.replace(correlation=correlation, serving=serving)
    for receiver in DIRECTIONS:
        for backend in ("compiled", "numpy"):
            problem = cfenv.make_problem(network, receiver, samples=8, backend=backend)
            efficiency, slope = problem.gradient(problem.default())
            assert (efficiency > 0).tolist() == [False, False, True]
            assert np.isfinite(slope).all()


@pytest.mark.parametrize("action", ["powers", "ranked"])
@pytest.mark.parametrize("receiver", DIRECTIONS)
@pytest.mark.parametrize(
    "changes", [{}, {"clusters": "user-centric", "rician": True, "objective": "proportional-fair"}]
)
def test_every_way_to_the_reward_agrees(changes, receiver, action):
    task = cfenv.load_task("downlink", receiver=receiver, action=action, **SMALL | changes)
    envs, single = (
        gym.make_vec("CellFreeDownlink-v0", 3, config=task),
        gym.make("CellFreeDownlink-v0", config=task),
    )
    envs.reset(seed=0)
    single.reset(seed=2)
    actions = np.random.default_rng(0).uniform(-0.3, 0.6, (3, 2, task.action_size))
    rewards = envs.score(actions)
    _, reward, *_, info = single.step(actions[2, 1])
    assert reward == pytest.approx(rewards[2, 1])
    assert reward == pytest.approx(single.unwrapped.problem.objective(info["powers"]))
    numbers = torch.tensor(actions[:, 1], requires_grad=True)
    assert_allclose(differentiable.reward(envs.problems, numbers).detach(), rewards[:, 1], 1e-9)
    assert_allclose(envs.step(actions[:, 0])[1], rewards[:, 0])
    slopes, batch = [], differentiable.draw(task, 3, compiled=True)
    for problems in (batch, batch.problems):
        slopes += torch.autograd.grad(differentiable.reward(problems, numbers).sum(), numbers)
    assert_allclose(*slopes, 1e-7, 1e-10)
    assert slopes[0].any()
    plain = differentiable.draw(task, 3, dtype=torch.complex128)
    found = differentiable.reward(plain, numbers).detach()
    if receiver == DIRECTIONS[0]:
        assert_allclose(found, differentiable.reward(plain.problems, numbers).detach(), 1e-7)
    assert found.isfinite().all()
