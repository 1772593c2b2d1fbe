import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import cfenv
from cfenv.receivers import sampling
from tests.support import (
    ALL_RECEIVERS,
    complex_normal,
    networks,
    problem_for,
    seeds,
    shapes,
    some_network,
    some_precoders,
)

receivers = pytest.mark.parametrize("receiver", ALL_RECEIVERS)


@receivers
@given(seeds, shapes)
def test_kernels_equal_the_readable_form(receiver, seed, shape):
    network = some_network(seed, shape, spread_db=60)
    precoders = some_precoders(network, seed)
    compiled, readable = (problem_for(network, receiver, backend=b) for b in ("compiled", "numpy"))
    ours, theirs = compiled.quadratic_model(precoders), readable.quadratic_model(precoders)
    assert_allclose(compiled.spectral_efficiency(precoders), theirs[0], rtol=0, atol=1e-9)
    for actual, expected in zip(ours, theirs, strict=True):
        assert_allclose(actual, expected, rtol=0, atol=1e-9 * max(1, abs(expected).max()))
    assert_allclose(compiled.minimize(theirs), readable.minimize(theirs), rtol=0, atol=1e-9)


@receivers
@given(networks, seeds)
def test_only_the_transmit_covariance_matters(receiver, network, seed):
    problem, precoders = problem_for(network, receiver), some_precoders(network, seed)
    unitary = np.linalg.qr(complex_normal(np.random.default_rng(seed), *precoders.shape)).Q
    assert_allclose(
        problem.spectral_efficiency(precoders @ unitary),
        problem.spectral_efficiency(precoders),
        atol=1e-10,
    )


@receivers
@given(networks, seeds)
def test_the_order_of_ues_and_aps_does_not_matter(receiver, network, seed):
    rng = np.random.default_rng(seed)
    ues, aps = rng.permutation(network.num_ues), rng.permutation(network.num_aps)
    if receiver in cfenv.receivers.SAMPLED:
        aps.sort()  # Their samples are drawn AP by AP.
    shuffled = network.replace(
        correlation=network.correlation[aps][:, ues],
        **{
            name: getattr(network, name)[ues]
            for name in ("pilots", "max_power", "weights", "pilot_precoders")
        },
    )
    problem, precoders = problem_for(network, receiver), some_precoders(network)
    estimates = None if problem.estimates is None else problem.estimates[aps][:, ues]
    assert_allclose(
        problem_for(shuffled, receiver, estimates=estimates).spectral_efficiency(precoders[ues]),
        problem.spectral_efficiency(precoders)[ues],
        atol=1e-10,
    )


@receivers
@given(networks, seeds)
def test_the_gradient_equals_finite_differences(receiver, network, seed):
    problem, precoders = problem_for(network, receiver), some_precoders(network, seed)
    step = 1e-6 * some_precoders(network, seed + 1)
    change = (problem.objective(precoders + step) - problem.objective(precoders - step)) / 2
    assert np.vdot(problem.gradient(precoders)[1], step).real == pytest.approx(change, abs=1e-10)


@receivers
def test_silence_has_no_rate_and_pilots_cost_their_share(receiver):
    network = some_network(pilots=[0, 1, 0])
    precoders = some_precoders(network)
    assert not problem_for(network, receiver).spectral_efficiency(0 * precoders).any()
    endless = problem_for(network.replace(coherence_length=math.inf), receiver)
    short = problem_for(network.replace(coherence_length=10), receiver)
    assert short.objective(precoders) == pytest.approx(0.6 * endless.objective(precoders))


def test_one_antenna_each_has_the_textbook_rate():
    gain, power = 30.0, 0.2
    network = cfenv.Network(np.full((1, 1, 1, 1), gain), 1, [0], power)
    known = power * gain**2 / (1 + power * gain)
    expected = (1 - 1 / 200) * math.log2(1 + power * known / (1 + power * gain))
    assert cfenv.make_problem(network).objective(network.no_precoding()) == pytest.approx(expected)


def test_chunks_change_nothing_and_bound_the_memory(monkeypatch):
    network = some_network(shape=(8, 4, 2, 2))
    precoders = some_precoders(network)
    whole = problem_for(network, "lsfd-lmmse", samples=4000).quadratic_model(precoders)
    monkeypatch.setattr(sampling, "CHUNK_BYTES", 100_000)
    monkeypatch.setattr(sampling, "KEPT_BYTES", 0)
    tracemalloc.start()
    chunked = problem_for(network, "lsfd-lmmse", samples=4000).quadratic_model(precoders)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000  # All the estimates take 8 MB.
    for actual, expected in zip(chunked, whole, strict=True):
        assert_allclose(actual, expected, atol=1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"receiver": "lsfd-mmse"}, "did you mean 'lsfd-lmmse'"),
        ({"receiver": "lsfd-lmmse", "samples": 0}, "samples is 0"),
        ({"receiver": "lsfd-lmmse", "samples": 10**9}, "at most"),
        ({"receiver": "lsfd-lmmse", "seed": -1}, "seed is -1"),
        ({"receiver": "centralized", "estimates": np.ones(3)}, r"estimates has shape \(3,\)"),
        ({"estimates": np.ones((3, 3, 2, 2))}, "uses none"),
        ({"sample": 3}, "did you mean 'samples'"),
    ],
)
def test_bad_problems(options, message):
    with pytest.raises(ValueError, match=message):
        cfenv.make_problem(some_network(), **options)


@pytest.mark.parametrize(
    ("precoders", "message"),
    [(np.ones((3, 2, 3)), "has shape"), (np.full((3, 2, 2), np.nan), "NaN"), ("F", "numbers")],
)
def test_bad_precoders(precoders, message):
    with pytest.raises(ValueError, match=f"precoders .*{message}"):
        cfenv.make_problem(some_network()).spectral_efficiency(precoders)
