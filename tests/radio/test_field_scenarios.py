"""Drawing networks with clusters, lines of sight and local scattering, and playing them."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy.io import loadmat

import cfenv
from cfenv.formulas.arrays import local_scattering
from tests.support import ENV, RECEIVERS, assert_same, some_network, some_precoders, with_features

SIZES = {"num_aps": 3, "num_ues": 3, "ue_antennas": 2}


@pytest.mark.parametrize(("antennas", "degrees"), [(1, 15), (4, 15), (12, 5), (3, 0)])
def test_local_scattering_is_the_integral(antennas, degrees):
    azimuth, elevation, spread = 2.2, 0.4, np.radians(degrees)
    nodes, weights = hermegauss(60)
    phase = np.outer(np.sin(azimuth + spread * nodes), np.cos(elevation + spread * nodes))
    apart = np.subtract.outer(np.arange(antennas), np.arange(antennas))
    expected = np.exp(1j * np.pi * apart[..., None, None] * phase) @ weights @ weights / (2 * np.pi)
    ours = local_scattering(antennas, np.array([azimuth]), np.array([elevation]), spread)
    assert_allclose(ours[0], expected, atol=1e-12)


def test_a_rician_drop_follows_its_geometry():
    network = cfenv.load_task("rician", shadowing_db=0, angular_spread=0, wrap_around=False).draw(0)
    offsets = network.ue_positions - network.ap_positions[:, None]
    distances = np.hypot(np.linalg.norm(offsets, axis=-1), 11)
    assert_allclose(10 * np.log10(network.gains), 124 - 30.18 - 26 * np.log10(distances), atol=0.02)
    factors = 10 ** (1.3 - 0.003 * distances)
    # Without a spread, the scattered part comes from the line of sight's own direction.
    assert_allclose(
        network.total_correlation, (1 + factors[..., None, None]) * network.correlation, atol=1e-7
    )
    steps = network.line_of_sight[..., 1, 0] / network.line_of_sight[..., 0, 0]
    assert_allclose(steps, np.exp(1j * np.pi * offsets[..., 1] / distances))


def test_new_features_leave_the_rest_of_a_drop_alone():
    plain, rich = (
        cfenv.Scenario().draw(3),
        cfenv.Scenario(rician=True, clusters="user-centric").draw(3),
    )
    assert_allclose(rich.gains, plain.gains)
    assert_same(rich.pilots, plain.pilots)
    assert (plain.serving, plain.line_of_sight) == (None, None)
    assert_same(rich.serving, plain.with_user_centric_clusters().serving)


def test_the_textbooks_scenario():
    task = cfenv.load_task(
        "power-control", num_aps=400, decorrelation_distance=200, wrap_around=False
    )
    network = task.draw(0)
    distances = np.hypot(
        np.linalg.norm(network.ue_positions - network.ap_positions[:, None], axis=-1), 10
    )
    shadowing = 10 * np.log10(network.gains) - (124 - 30.5 - 36.7 * np.log10(distances))
    apart = np.linalg.norm(network.ue_positions - network.ue_positions[:, None], axis=-1)
    assert abs(shadowing.T @ shadowing / 400 / 16 - 2 ** (-apart / 200)).mean() < 0.06
    assert abs(shadowing.mean()) < 0.3
    assert (network.pilots[:10] == np.arange(10)).all()
    assert gym.make(ENV, config="power-control").action_space.shape == (40,)


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("scattered", [1, 1e-9, 0])
@pytest.mark.parametrize("length", [1, 2])
def test_a_network_keeps_its_mask_and_the_observation_is_complete(receiver, scattered, length):
    network = with_features(some_network(), 0)
    network = network.replace(correlation=scattered * network.correlation)
    task = {
        "clusters": "user-centric",
        "rician": True,
        "objective": "max-min",
        "episode_length": length,
    }
    env = gym.make(ENV, receiver=receiver, samples=16, **SIZES, **task)
    observation, _ = env.reset(seed=0, options={"network": network})
    assert observation in env.observation_space
    rebuilt, precoders = cfenv.problem_from_observation(observation, env), some_precoders(network)
    assert_same(rebuilt.network.serving, network.serving)
    same = {"samples": 16, "seed": 0, "estimates": env.unwrapped.problem.estimates}
    truth = cfenv.make_problem(network.replace(pilots=rebuilt.network.pilots), receiver, **same)
    assert_allclose(
        rebuilt.spectral_efficiency(precoders), truth.spectral_efficiency(precoders), atol=1e-4
    )
    expected = env.unwrapped.problem.objective(precoders)
    assert env.step(env.unwrapped.encode(precoders))[1] == pytest.approx(expected, rel=1e-5)


def test_a_task_gives_its_rule_to_a_network_and_refuses_fields_that_it_would_hide():
    env = gym.make(ENV, clusters="user-centric", **SIZES)
    env.reset(options={"network": some_network()})
    assert_same(
        env.unwrapped.problem.network.serving, some_network().with_user_centric_clusters().serving
    )
    for fields, remedy in (({}, "clusters='given'"), ({"clusters": "given"}, "rician=True")):
        with pytest.raises(ValueError, match=remedy):
            gym.make(ENV, **SIZES, **fields).reset(
                options={"network": with_features(some_network(), 0)}
            )
    with pytest.raises(ValueError, match="serving holds 2"):
        some_network().replace(serving=np.full((3, 3), 2))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("shape", [(3, 3, 2, 2), (4, 1, 1, 1)])
def test_files_with_the_new_fields_take_a_new_version(tmp_path, suffix, shape):
    network, path = with_features(some_network(shape=shape), 0), tmp_path / "new" / f"a{suffix}"
    cfenv.save_network(network, path)
    cfenv.save_network(some_network(), tmp_path / f"plain{suffix}")
    versions = [
        (loadmat if f.suffix == ".mat" else np.load)(f)["format_version"]
        for f in (path, tmp_path / f"plain{suffix}")
    ]
    assert [version.item() for version in versions] == [2, 1]
    env = gym.make(ENV, networks=path.parent)
    env.reset(seed=0)
    for name in ("serving", "line_of_sight"):
        assert_same(getattr(env.unwrapped.problem.network, name), getattr(network, name))


def test_fronthaul_follows_the_mask():
    network = some_network(pilots=[0, 1, 0]).replace(serving=[[1, 0, 0], [1, 1, 0], [0, 0, 0]])
    # Three links, in clusters of two APs and of one, with 196 data symbols in each block.
    assert cfenv.fronthaul_uplink(network, "lsfd-mr", 10) == 196 * 3 * 2 * 10 + 3 * 4 + 3 * 5 * 8
    assert cfenv.fronthaul_uplink(network, "centralized", 10) == 2 * (200 * 2 * 10 + 3 * 8)
    assert cfenv.fronthaul_feedback(network, "lsfd-mr", 10) == 2 * 4
    for receiver in RECEIVERS:
        counts = [
            cfenv.fronthaul_uplink(each, receiver, 7)
            for each in (cfenv.Scenario(), cfenv.Scenario().draw(0))
        ]
        assert counts[0] == counts[1]
    with pytest.raises(ValueError, match="give one network"):
        cfenv.fronthaul_uplink(cfenv.load_task("clusters"), "lsfd-mr", 1)


@pytest.mark.parametrize(
    "task", ["max-min", "proportional-fair", "clusters", "rician", "power-control"]
)
def test_the_older_shipped_weights_refuse_the_new_tasks(task):
    with pytest.raises(cfenv.UnsupportedTask, match="was trained with"):
        cfenv.load_policy("gnn", gym.make(ENV, config=task))


@given(
    st.sampled_from(["city", "rician", "power-control"]),
    st.tuples(st.integers(1, 11), st.integers(2, 7), st.integers(1, 5), st.integers(1, 4)),
    st.booleans(),
    st.integers(0, 1000),
)
def test_the_kernels_draw_what_the_formulas_do(name, shape, wraps, seed):
    sizes = dict(zip(("num_aps", "num_ues", "ap_antennas", "ue_antennas"), shape, strict=True))
    task = cfenv.load_task(name, num_pilots=2, wrap_around=wraps or name == "city", **sizes)
    ours, theirs = task.draw(seed), task.draw(seed, backend="numpy")
    scale = theirs.gains.clip(min=1e-300)[..., None, None]
    np.testing.assert_allclose(ours.correlation / scale, theirs.correlation / scale, atol=1e-9)
    if theirs.line_of_sight is not None:
        steady = (network.line_of_sight / scale**0.5 for network in (ours, theirs))
        np.testing.assert_allclose(*steady, atol=1e-9)
    assert ours.groups.tolist() == theirs.groups.tolist()
