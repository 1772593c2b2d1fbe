import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from cfenv.receivers.compiled import estimate_covariance
from cfenv_baselines import iwmmse

backends = pytest.mark.parametrize("backend", ["compiled", "numpy"])


def test_error_covariance(case):
    network, values = case
    expected = values["error_covariance"]
    error = network.correlation - estimate_covariance(network)
    assert_allclose(error, expected, rtol=0, atol=1e-10 * abs(expected).max())


@backends
def test_mr_closed_form(case, backend):
    network, values = case
    se = cfenv.make_problem(network, backend=backend).spectral_efficiency(values["precoders"])
    assert_allclose(se, values["lsfd_mr_se_exact"], rtol=0, atol=1e-9)
    assert not np.allclose(se, values["lsfd_mr_se_printed"], rtol=1e-4)


@backends
def test_centralized(case, backend):
    network, values = case
    problem = cfenv.make_problem(
        network, "centralized", estimates=values["estimates"], backend=backend
    )
    se = problem.spectral_efficiency(values["precoders"])
    assert_allclose(se, values["centralized_se"], rtol=0, atol=1e-9)
    assert_allclose(iwmmse(problem).history, values["centralized_history"], rtol=1e-6)


@pytest.mark.parametrize(
    ("receiver", "key"),
    [("lsfd-mr", "lsfd_mr"), ("lsfd-mr-monte-carlo", "lsfd_mr"), ("lsfd-lmmse", "lsfd_lmmse")],
)
def test_sampled_values_and_updates(case, receiver, key):
    network, values = case
    problem = cfenv.make_problem(network, receiver, samples=60_000, seed=0)
    model = problem.quadratic_model(values["precoders"])
    assert_allclose(model.spectral_efficiency, values[f"{key}_se_sampled"], rtol=0.02)
    expected = values[f"{key}_update"]
    assert np.linalg.norm(problem.minimize(model) - expected) < 0.03 * np.linalg.norm(expected)
