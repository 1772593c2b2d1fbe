import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cfenv
from tests.support import some_network, some_precoders

GOOD = some_network().correlation


def spoilt(index, value):
    correlation = GOOD.copy()
    correlation[index] = value
    return correlation


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"correlation": spoilt((1, 2, 0, 0), np.nan)}, r"correlation is .* at \[1, 2, 0, 0\]"),
        ({"correlation": spoilt((1, 2, 0, 1), 1e3)}, r"correlation\[1, 2\] is not Hermitian"),
        ({"correlation": spoilt((2, 0), -np.eye(4))}, r"\[2, 0\] is not positive semidefinite"),
        ({"correlation": spoilt((2, 0), 1e-20 * np.diag([1, 1, 1, -0.1]))}, "semidefinite"),
        ({"correlation": spoilt((2, 0), np.eye(4)[::-1])}, "semidefinite"),
        ({"correlation": GOOD[0]}, "correlation has shape"),
        ({"correlation": GOOD * 1e20}, "check the units"),
        ({"correlation": np.broadcast_to(np.eye(4), (10**6, 3, 4, 4))}, "memory limit"),
        ({"ap_antennas": 3}, "does not divide"),
        ({"pilots": [0, 1]}, "pilots has shape"),
        ({"pilots": [0, -1, 0.5]}, "pilots holds -1"),
        ({"max_power": 0}, "max_power holds 0"),
        ({"weights": [1, -2, 1]}, "weights holds -2"),
        ({"coherence_length": 4}, "τ_p ≥ τ_c"),
        ({"pilot_precoders": np.ones((3, 2, 2))}, r"pilot_precoders\[0\] has power 4 W"),
        ({"weight": 1}, "did you mean 'weights'"),
    ],
)
def test_bad_networks(changes, message):
    with pytest.raises(ValueError, match=message):
        cfenv.Network(**{"correlation": GOOD, "ap_antennas": 2, "pilots": [0, 1, 0], **changes})


def test_single_precision_gives_a_rank_deficient_link_no_new_directions():
    exact = some_network(rank=1, spread_db=80, shape=(4, 3, 2, 3))
    rounded = exact.replace(correlation=exact.correlation.astype(np.complex64))
    precoders = some_precoders(exact)
    assert_allclose(
        cfenv.make_problem(rounded).spectral_efficiency(precoders),
        cfenv.make_problem(exact).spectral_efficiency(precoders),
        atol=1e-4,
    )


def test_pilot_indices_are_labels():
    network = cfenv.Network(GOOD, 2, [7, 2, 7])
    assert_array_equal(network.pilots, [7, 2, 7])
    assert network.pilot_length == 4


def test_a_network_does_not_share_its_arguments_memory():
    correlation = GOOD.copy()
    network = cfenv.Network(correlation, 2)
    correlation[:] = 0
    assert_allclose(network.correlation, GOOD)


def test_default_pilot_precoders_follow_the_power():
    network = cfenv.Network(GOOD, 2).replace(max_power=0.02)
    assert_allclose(network.pilot_precoders, [0.1 * np.eye(2)] * 3)
