"""Ray-traced channels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfenv
from cfenv.channels.cities import load_pool
from tests.support import ROOT

CITIES = ("etoile", "florence", "munich", "san-francisco")


@pytest.mark.parametrize("city", CITIES)
def test_a_direct_path_follows_free_space_and_points_along_the_link(city):
    pool = load_pool(city)
    m, k = pool.power[..., 0].nonzero()
    offsets = pool.ue_positions[k] - pool.ap_positions[m]
    distances = np.linalg.norm(offsets, axis=1, keepdims=True)
    friis = (299_792_458 / 3.5e9 / (4 * np.pi * distances[:, 0])) ** 2
    assert_allclose(pool.power[m, k, 0], friis, rtol=0.01)
    assert_allclose(pool.directions[m, k, 0, 0], offsets[:, :2] / distances, atol=1e-3)
    assert_allclose(pool.directions[m, k, 0, 1], -offsets[:, :2] / distances, atol=1e-3)


@given(st.sampled_from(CITIES), st.integers(0, 10_000))
def test_a_drop_has_the_pools_gains_and_a_line_of_sight_of_rank_one(city, seed):
    task, pool = cfenv.load_task("city", scenes=[city]), load_pool(city)
    network = task.draw(seed)
    aps, ues = (
        np.linalg.norm(ours[:, None] - all_[:, :2], axis=-1).argmin(1)
        for ours, all_ in (
            (network.ap_positions, pool.ap_positions),
            (network.ue_positions, pool.ue_positions),
        )
    )
    assert (len(set(aps)), len(set(ues))) == (20, 10)
    assert_allclose(network.gains * 10 ** (task.noise_dbm / 10 - 3), pool.gains[np.ix_(aps, ues)])
    values = np.linalg.svd(network.line_of_sight, compute_uv=False)
    assert (values[..., 1] <= 1e-9 * values[..., 0]).all()
    assert network.gains.any(0).all()


def test_the_test_cities_are_only_in_the_suite():
    for name, part in cfenv.benchmark.load_suite("city-v1").tasks.items():
        assert part.task.scenes == CITIES[2:]
        assert cfenv.load_task(name).scenes == CITIES[:2]


def test_the_pools_are_small_and_carry_their_licence():
    folder = ROOT / "configs" / "cities"
    assert sum(file.stat().st_size for file in folder.iterdir()) < 1e7
    assert "OpenStreetMap" in (folder / "LICENSE").read_text("utf-8")


def test_more_sites_than_a_city_has():
    with pytest.raises(ValueError, match="num_aps is 41: give at most 40"):
        cfenv.load_task("city", num_aps=41)
