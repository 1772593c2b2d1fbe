import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cfenv
from cfenv.formulas import drawing
from cfenv.kernels.drawing import assign_pilots, link_gains
from cfenv.solvers.heuristics import transmit_directions
from tests.support import seeds, shapes


def scenario_of(shape, **fields):
    names = ("num_aps", "num_ues", "ap_antennas", "ue_antennas")
    return cfenv.Scenario(**dict(zip(names, shape, strict=True)), **fields)


@given(
    seeds,
    shapes,
    st.sampled_from(["weichselberger", "kronecker", "iid"]),
    st.sampled_from(["paper", "haar"]),
    st.booleans(),
)
def test_compiled_drawing_equals_the_readable_form(seed, shape, fading, bases, wrap_around):
    bases = "paper" if fading == "iid" else bases
    scenario = scenario_of(shape, fading=fading, bases=bases, wrap_around=wrap_around)
    ours, theirs = scenario.draw(seed), scenario.draw(seed, backend="numpy")
    scale = theirs.gains[..., None, None]
    assert_allclose(ours.correlation / scale, theirs.correlation / scale, rtol=0, atol=1e-9)
    assert_array_equal(ours.pilots, theirs.pilots)
    assert np.ptp(np.bincount(ours.pilots)) <= 1
    assert ours.num_pilots == math.ceil(shape[1] / 2)
    assert_allclose(ours.replace().correlation, ours.correlation)  # It passes validation.


def test_gains_have_the_stated_distribution():
    decibels = 10 * np.log10([cfenv.Scenario().draw(seed).gains for seed in range(600)])
    assert decibels.mean() == pytest.approx(-7.1, abs=0.3)
    assert decibels.std() == pytest.approx(11.5, abs=0.2)


def test_path_loss_wraps_around():
    positions = np.array([[[10.0, 500], [990, 500]]])
    gain = link_gains(positions, np.zeros((1, 2)), 1, tuple(cfenv.Scenario().propagation))
    expected = -34.53 - 38 * math.log10(math.hypot(20, 11)) + 124
    assert 10 * math.log10(gain.item()) == pytest.approx(expected, abs=0.02)


def test_shadowing_halves_its_correlation_every_100_metres():
    positions = np.tile([[0.0, 0], [-50, 0], [50, 0]], (20_000, 1, 1))
    normal = np.random.default_rng(0).standard_normal((20_000, 3))
    gains = link_gains(positions, normal, 1, tuple(cfenv.Scenario().propagation))
    assert_allclose(np.cov(10 * np.log10(gains[:, 0].T)), [[64, 48], [48, 64]], rtol=0.04)


def test_a_shadowing_covariance_without_a_cholesky_factor():
    scenario = cfenv.Scenario(num_aps=60, decorrelation_distance=3000)
    assert np.isfinite(scenario.draw(0).gains).all()
    assert_allclose(scenario.draw(0).gains, scenario.draw(0, backend="numpy").gains)


def test_one_transmit_direction_holds_most_of_the_power():
    network = cfenv.Scenario().draw(0)
    transmit = np.einsum("mkaibi->mkab", network.correlation.reshape(20, 10, 4, 2, 4, 2))
    values = np.linalg.eigvalsh(transmit)
    share = values[..., -1] / values.sum(-1)
    assert 0.8 <= share.min() < 0.81
    assert 0.94 < share.max() <= 0.95


@pytest.mark.parametrize(("bases", "low", "high"), [("paper", 0.85, 1), ("haar", 0.18, 0.32)])
def test_only_the_papers_bases_favour_the_all_ones_direction(bases, low, high):
    beams = [transmit_directions(cfenv.Scenario(bases=bases).draw(s))[..., 0] for s in range(20)]
    assert low < (abs(np.sum(beams, -1)) ** 2).mean() / 4 < high


def test_kronecker_and_iid_links_have_their_structure():
    network = cfenv.Scenario(fading="kronecker").draw(0)
    blocks = network.correlation.reshape(200, 4, 2, 4, 2).swapaxes(2, 3).reshape(200, 16, 4)
    assert (np.linalg.matrix_rank(blocks, rtol=1e-12) == 1).all()
    white = cfenv.Scenario(fading="iid").draw(0)
    assert_allclose(white.correlation, network.gains[..., None, None] * np.eye(8))


@pytest.mark.parametrize("assign", [assign_pilots, drawing.assign_pilots])
def test_a_ue_shares_the_pilot_of_a_distant_one(assign):
    gains = np.array([[[100, 0.01, 100, 0.01], [0.01, 100, 0.01, 100]]])
    assert_array_equal(assign(gains, np.ones((1, 4)), 2), [[0, 1, 1, 0]])


def test_fixed_and_drawn_powers_and_weights():
    network = cfenv.Scenario(num_ues=3, max_power=[0.1, 0.2, 0.3], weight_range=(2, 3)).draw(0)
    assert_array_equal(network.max_power, [0.1, 0.2, 0.3])
    assert len(set(network.weights)) == 3
    assert ((network.weights > 2) & (network.weights < 3)).all()
    assert_allclose(np.linalg.norm(network.pilot_precoders, axis=(1, 2)) ** 2, network.max_power)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"num_ap": 3}, "did you mean 'num_aps'"),
        ({"num_aps": 0}, "num_aps is 0"),
        ({"num_aps": 2.5}, "num_aps is 2.5"),
        ({"num_ues": True}, "num_ues is True"),
        ({"shadowing_db": math.nan}, "shadowing_db is nan"),
        ({"coherence_length": math.nan}, "coherence_length is nan"),
        ({"coherence_length": 20}, "τ_p ≥ τ_c"),
        ({"max_power": -1}, "max_power is -1"),
        ({"weights": [1, 2]}, "weights has 2 values"),
        ({"weight_range": (2, 1)}, "lower end first"),
        ({"num_pilots": 11}, "num_pilots is 11"),
        ({"fading": "rice"}, "fading is 'rice'.*kronecker"),
        ({"num_aps": 10**7}, "memory limit"),
    ],
)
def test_bad_scenarios(fields, message):
    with pytest.raises(ValueError, match=message):
        cfenv.Scenario(**fields)


def test_fronthaul_counts_of_the_table():
    scenario = cfenv.Scenario()
    assert cfenv.fronthaul_uplink(scenario, "centralized", 10) == 80_000 + 6400
    assert cfenv.fronthaul_uplink(scenario, "lsfd-mr", 10) == 1_440_000 + 3200 + 5_120_000
    assert cfenv.fronthaul_uplink(scenario, "lsfd-mr", 10, False) == 1_440_000 + 3200 + 320_000
    assert cfenv.fronthaul_feedback(scenario, "centralized", 10) == 1600
    assert cfenv.fronthaul_feedback(scenario, "lsfd-lmmse", 10) == 160


@pytest.mark.parametrize("change", [np.float32, np.asfortranarray, np.ndarray.copy])
def test_a_subclass_may_give_its_parent_gains_of_any_type_and_order(change):
    class Louder(cfenv.channels.Weichselberger):
        name = "louder"

        def draw_into(self, batch, rows, drops, backend):
            for sites in drops:
                sites.gains = change(2 * sites.gains)
            return super().draw_into(batch, rows, drops, backend)

    ours, usual = (cfenv.Scenario(fading=each).draw(0) for each in (Louder(), "weichselberger"))
    np.testing.assert_allclose(ours.correlation, 2 * usual.correlation, 1e-6)
