"""Limited fronthaul and pilots that are not orthogonal, against simulations and outside values."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from numpy.testing import assert_allclose

import cfenv
from cfenv import differentiable
from cfenv.formulas import estimation, lsfd
from cfenv.receivers.pilot_matrices import orthogonal_matrices, pilot_energy
from cfenv_baselines import iwmmse
from tests.support import (
    ALL_RECEIVERS,
    DATA,
    DEGENERATE,
    RECEIVERS,
    complex_normal,
    degenerate_network,
    networks,
    problem_for,
    seeds,
    some_network,
    some_precoders,
    with_features,
)

backends = pytest.mark.parametrize("backend", ["compiled", "numpy"])
LSFD = RECEIVERS[:2]


@pytest.fixture(scope="module")
def outside():
    values = dict(np.load(DATA / "fronthaul-and-pilots.npz"))
    names = "correlation", "ap_antennas", "pilots", "max_power", "coherence_length"
    return cfenv.Network(*(values[name] for name in names[:4]), None, values[names[4]]), values


def some_bits(network, budget, seed=0):
    shares = np.random.default_rng(seed).random(network.shape[:2]) ** 2
    shares[0, 0] = 0
    return budget * shares / shares.sum(1, keepdims=True).clip(min=1)


def some_matrices(network, seed=0):
    shape = network.num_ues, network.ue_antennas, network.pilot_length
    matrices = complex_normal(np.random.default_rng(seed), *shape)
    scale = np.sqrt(0.9 * pilot_energy(network)) / np.linalg.norm(matrices, axis=(1, 2))
    return matrices * scale[:, None, None]


def limited(network, receiver, budget=5, **options):
    problem = problem_for(network, receiver, fronthaul_bits=budget, **options)
    if receiver == "centralized":
        return problem
    return problem.with_choices(bits=some_bits(network, budget))


@backends
def test_the_outside_values_under_bits(outside, backend):
    network, values = outside
    problem = cfenv.make_problem(
        network, backend=backend, fronthaul_bits=values["bits"].sum(1).max()
    )
    problem = problem.with_choices(bits=values["bits"])
    se = problem.spectral_efficiency(values["precoders"])
    assert_allclose(se, values["se_quantised"], rtol=0, atol=1e-9)
    assert_allclose(iwmmse(problem).history, values["history_quantised"], rtol=1e-6)


def test_the_outside_values_under_pilot_matrices(outside):
    network, values = outside
    links, matrices = network.correlation[None], values["pilot_matrices"][None]
    statistics = estimation.estimate_from_matrices(links, matrices)
    decoding = lsfd.mr_decoding(statistics, lsfd.mr_coupling(statistics), values["precoders"][None])
    se = decoding.rates[0] * (1 - 3 / 200) / math.log(2)
    assert_allclose(se, values["se_free_pilots"], rtol=0, atol=1e-9)


def drawn(correlation, count, rng, antennas):
    """Channels (S, M, K, L, N)."""
    values, vectors = np.linalg.eigh(correlation)
    white = complex_normal(rng, *correlation.shape[:3], count)
    stacked = (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ white
    return np.moveaxis(stacked, -1, 0).reshape(count, *correlation.shape[:2], antennas, -1).mT


def heard(channels, precoders, rng):
    """The symbols, (S, K, N), and what the APs receive, (S, M, L)."""
    symbols = complex_normal(rng, len(channels), *precoders.shape[:2])
    signal = np.einsum("smkln,skn->sml", channels, np.einsum("kab,skb->ska", precoders, symbols))
    return symbols, signal + complex_normal(rng, *signal.shape)


def through_quantiser(values, bits, rng, covariance=None):
    """Values (S, ..., n) after the Gaussian test channel, with its noise really added."""
    if covariance is None:
        covariance = np.einsum("s...a,s...b->...ab", values, values.conj()) / len(values)
    kept = 1 - 2 ** (-np.asarray(bits)[..., None] / values.shape[-1])
    noise = (np.linalg.cholesky(covariance) @ complex_normal(rng, *values.shape, 1))[..., 0]
    return kept * values + np.sqrt(kept * (1 - kept)) * noise


def linear_rate(symbols, seen):
    """−log₂ det of the error of the best linear estimate of `symbols` from what is `seen`."""
    errors = symbols - seen @ np.linalg.lstsq(seen, symbols, rcond=1e-9)[0]
    spreads = (np.linalg.slogdet(each.T @ each.conj())[1] for each in (symbols, errors))
    return (next(spreads) - next(spreads)) / math.log(2)


def simulate_lsfd(network, precoders, matrices, bits, mmse, count=60_000):
    """Send pilots and data, estimate, combine, quantise and decode."""
    rng, (aps, ues, rows, antennas) = np.random.default_rng(0), network.shape
    channels, links = drawn(network.correlation, count, rng, antennas), network.correlation
    pilots = np.einsum("smkln,knt->smtl", channels, matrices).reshape(count, aps, -1)
    pilots += complex_normal(rng, *pilots.shape)
    sent = np.array([np.kron(each.T, np.eye(rows)) for each in matrices])
    psi = (sent @ links @ sent.conj().mT).sum(1) + np.eye(sent.shape[1])
    filters = links @ sent.conj().mT @ np.linalg.inv(psi)[:, None]
    combiners = np.einsum("mkab,smb->smka", filters, pilots)
    combiners = combiners.reshape(count, aps, ues, antennas, rows).mT
    if mmse:
        errors = (links - filters @ sent @ links).reshape(aps, ues, antennas, rows, antennas, rows)
        unknown = np.einsum("kab,mkaibj->mij", precoders @ precoders.conj().mT, errors)
        known = combiners @ precoders
        total = np.einsum("smkia,smkja->smij", known, known.conj()) + unknown + np.eye(rows)
        combiners = np.linalg.inv(total)[:, :, None] @ combiners
    symbols, data = heard(channels, precoders, rng)
    local = np.einsum("smkln,sml->smkn", combiners.conj(), data)
    local = local if bits is None else through_quantiser(local, bits, rng)
    rates = [linear_rate(symbols[:, k], local[:, :, k].reshape(count, -1)) for k in range(ues)]
    return network.data_fraction * np.array(rates)


@pytest.mark.parametrize("receiver", LSFD)
@pytest.mark.parametrize(("quantised", "free"), [(True, False), (False, True), (True, True)])
def test_lsfd_against_a_simulation(receiver, quantised, free):
    network = some_network(5, (3, 3, 2, 2), pilots=[0, 1, 0], spread_db=10)
    precoders, whole = some_precoders(network), problem_for(network, receiver, samples=20_000)
    problem = limited(network, receiver, 8, samples=20_000) if quantised else whole
    matrices = some_matrices(network) if free else orthogonal_matrices(network)
    problem = problem.with_choices(pilot_matrices=matrices) if free else problem
    simulated = simulate_lsfd(network, precoders, matrices, problem.bits, receiver == "lsfd-lmmse")
    assert_allclose(problem.spectral_efficiency(precoders), simulated, rtol=0.02, atol=0.006)
    assert not np.allclose(whole.spectral_efficiency(precoders), simulated, rtol=0.06, atol=0.02)


@pytest.mark.parametrize("line_of_sight", [False, True])
def test_the_centralized_receiver_against_a_simulation(line_of_sight):
    network = with_features(some_network(5, (3, 3, 2, 2), spread_db=10), 0, False, line_of_sight)
    problem, rng, count = limited(network, "centralized", 4), np.random.default_rng(0), 60_000
    precoders, errors = (
        some_precoders(network),
        network.correlation - cfenv.estimate_covariance(network),
    )
    symbols, data = heard(problem.estimates + drawn(errors, count, rng, 2), precoders, rng)
    usual = heard(drawn(network.total_correlation, count, rng, 2), precoders, rng)[1]
    covariance = np.einsum("sma,smb->mab", usual, usual.conj()) / count
    seen = through_quantiser(data, 4, rng, covariance).reshape(count, -1)
    simulated = [network.data_fraction * linear_rate(symbols[:, k], seen) for k in range(3)]
    assert_allclose(problem.spectral_efficiency(precoders), simulated, rtol=0.03)


@backends
@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
def test_unlimited_bits_give_the_values_without_a_limit(receiver, backend):
    network = with_features(some_network(2), 3)
    models = [
        problem_for(network, receiver, backend=backend, fronthaul_bits=bits).quadratic_model(
            some_precoders(network)
        )
        for bits in (None, 1e9)
    ]
    for whole, nearly in zip(*models, strict=True):
        assert_allclose(nearly, whole, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("receiver", LSFD)
@settings(max_examples=10)
@given(networks, seeds)
def test_orthogonal_matrices_give_the_values_of_pilot_precoders(receiver, network, seed):
    problem = problem_for(with_features(network, seed), receiver)
    free = problem.with_choices(pilot_matrices=orthogonal_matrices(network))
    models = (each.quadratic_model(some_precoders(network)) for each in (problem, free))
    for usual, ours in zip(*models, strict=True):
        assert_allclose(ours, usual, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
@settings(max_examples=10)
@given(networks, seeds)
def test_the_three_forms_agree_under_a_limit(receiver, network, seed):
    network = with_features(network, seed, seed % 2, seed % 3)
    compiled, readable = (limited(network, receiver, backend=b) for b in ("compiled", "numpy"))
    precoders = some_precoders(network, seed)
    models = compiled.quadratic_model(precoders), readable.quadratic_model(precoders)
    for ours, theirs in zip(*models, strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    in_torch = differentiable.spectral_efficiency([compiled], torch.tensor(precoders[None]))
    assert_allclose(in_torch[0], models[0].spectral_efficiency, atol=1e-9)


@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_networks_under_a_limit(receiver, kind):
    network = degenerate_network(kind)
    compiled, readable = (
        limited(network, receiver, backend=backend).spectral_efficiency(
            some_precoders(network, rank=1)
        )
        for backend in ("compiled", "numpy")
    )
    assert_allclose(compiled, readable, rtol=0, atol=1e-8)


@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
@pytest.mark.parametrize("free", [False, True])
def test_slopes_match_finite_differences(receiver, free):
    network, rng = with_features(some_network(4), 1), np.random.default_rng(0)
    problem = limited(network, receiver, objective="proportional-fair")
    decision = {"precoders": some_precoders(network)}
    if receiver != "centralized":
        decision["bits"] = 0.8 * problem.bits + 0.05
        decision |= {"pilot_matrices": some_matrices(network)} if free else {}

    def under(precoders, **choices):
        return problem.with_choices(**choices), precoders

    chosen, precoders = under(**decision)
    slopes = chosen.choice_gradient(precoders)[1]
    assert slopes.keys() == decision.keys()
    for name, value in decision.items():
        step = 1e-6 * (
            rng.random(value.shape) if name == "bits" else complex_normal(rng, *value.shape)
        )
        up, down = (
            cfenv.Problem.objective(*under(**decision | {name: value + s})) for s in (step, -step)
        )
        assert np.vdot(slopes[name], step).real == pytest.approx((up - down) / 2, rel=1e-4)


def test_the_pilot_gradient_under_a_limit():
    network = some_network(4)
    problem, precoders = limited(network, "lsfd-mr"), some_precoders(network)
    step = 1e-6 * complex_normal(np.random.default_rng(0), *precoders.shape)
    up, down = (
        problem.with_pilot_precoders(network.pilot_precoders + s).objective(precoders)
        for s in (step, -step)
    )
    slope = problem.joint_gradient(precoders)[2]
    assert np.vdot(slope, step).real == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
@settings(max_examples=10)
@given(networks)
def test_updates_never_lower_the_sum_and_more_bits_never_do(receiver, network):
    problems = [problem_for(network, receiver, fronthaul_bits=bits) for bits in (1, 4, 16, None)]
    values = [problem.objective(network.no_precoding()) for problem in problems]
    assert (np.diff(values) > -1e-9).all()
    found = iwmmse(problems[1], 6, 0.0)
    assert found.stop_reason != "decreased" or np.ptp(found.history[-2:]) < 1e-6


@pytest.mark.parametrize("receiver", LSFD)
def test_no_bits_take_an_ap_out_of_the_cluster(receiver):
    network = with_features(some_network(1), 0, line_of_sight=False)
    everywhere = problem_for(network.replace(serving=None), receiver, fronthaul_bits=1e4)
    by_bits = everywhere.with_choices(bits=1e3 * network.serving)
    precoders = some_precoders(network)
    expected = problem_for(network, receiver).spectral_efficiency(precoders)
    assert_allclose(by_bits.spectral_efficiency(precoders), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("receiver", "budget", "choices", "message"),
    [
        ("lsfd-mr", 0, {}, "fronthaul_bits is 0"),
        ("lsfd-mr", None, {"bits": np.ones((3, 3))}, "set fronthaul_bits"),
        ("centralized", 4, {"bits": np.ones((3, 3))}, "under LSFD"),
        ("lsfd-mr", 2, {"bits": np.ones((3, 3))}, r"bits\[0\] sums to 3"),
        ("lsfd-mr", 2, {"bits": -np.ones((3, 3))}, "at least 0"),
        ("lsfd-mr", None, {"pilot_matrices": np.ones((3, 2, 4))}, "times the energy"),
        ("lsfd-mr", None, {"pilot_matrices": np.zeros((3, 2, 3))}, r"\(3, 2, 4\)"),
        ("lsfd-mr", None, {"pilot_matrices": np.zeros((3, 2, 4)), "pilots": [0, 1, 1]}, "omit"),
        ("centralized", None, {"pilot_matrices": np.zeros((3, 2, 4))}, "not orthogonal"),
    ],
)
def test_bad_choices_are_refused(receiver, budget, choices, message):
    with pytest.raises(ValueError, match=message):
        problem_for(some_network(pilots=[0, 1, 0]), receiver, fronthaul_bits=budget).with_choices(
            **choices
        )
