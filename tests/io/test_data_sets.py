"""Files of many drops, from the file to training and back."""

import gymnasium as gym
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import cfenv
from cfenv.benchmark import verify
from cfenv_agents.training import train
from cfenv_baselines import iwmmse
from tests.io.test_arrays import assert_same_network
from tests.support import CFENV, DATA, ENV, run, warnings_in

READING = {"axes": "BMK", "gain_unit": "db", "ue_antennas": 2}
FLAGS = [word for pair in READING.items() for word in ("--read", "{}={}".format(*pair))]


@pytest.fixture
def gains(tmp_path):
    values = np.random.default_rng(0).uniform(-10, 30, (25, 5, 3)).astype(np.float32)
    np.save(tmp_path / "gains.npy", values)
    return tmp_path / "gains.npy", values


def drop_of(network, values):
    (index,) = np.flatnonzero(abs(values - 10 * np.log10(network.gains)).max((1, 2)) < 1e-3)
    return index


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_drops_are_stored_as_they_were_given(gains, suffix, tmp_path):
    options = {"seed": 3, "max_power": [0.1, 0.2, 0.3], "fading": "kronecker", "noise_dbm": 20}
    drops = cfenv.load_networks(gains[0], **READING, **options, pilots=np.array([0, 1, 0]))
    cfenv.save_networks(drops, tmp_path / f"saved{suffix}")
    assert (tmp_path / f"saved{suffix}").stat().st_size < gains[0].stat().st_size + 1000
    for again, first in zip(cfenv.load_networks(tmp_path / f"saved{suffix}"), drops, strict=True):
        assert_same_network(again, first)


@pytest.mark.parametrize("name", ["position-drops.npz", "position-drops.csv"])
def test_drops_of_positions_are_stored_so_too(name, tmp_path):
    drops = cfenv.load_networks(DATA / "awkward" / name)
    cfenv.save_networks(drops, tmp_path / "saved.mat")
    assert "recipe" in loadmat(tmp_path / "saved.mat")
    assert_same_network(cfenv.load_networks(tmp_path / "saved.mat")[-1], drops[-1])


def test_training_and_scoring_play_their_own_sides(gains, tmp_path):
    path, values = gains
    env = gym.make(ENV, networks=path, reading=READING, held_out=0.2).unwrapped
    played = set()
    for seed in range(200):
        env.reset(seed=seed)
        played.add(drop_of(env.problem.network, values))
    assert played == set(range(18))

    scored = []

    def spy(env):
        def policy(observation):
            scored.append(cfenv.network_from_observation(observation, env))
            return np.zeros(env.action_space.shape)

        return policy

    cfenv.evaluate(spy, suite=path, reading=READING, held_out=0.2, progress=False)
    assert [drop_of(network, values) for network in scored[-5:]] == [20, 21, 22, 23, 24]


def test_from_the_file_to_a_verified_score(gains, tmp_path):
    path, brief = gains[0], ["--set", "rounds=1", "--set", "steps_per_round=2"]
    options = ["--networks", path, *FLAGS, "--held-out", "0.2", "--set", "validation_drops=2"]
    trained = run(*CFENV, "train", "gnn", *options, *brief, "--out", "run", cwd=tmp_path)
    assert trained.returncode == 0, trained.stderr
    advised = trained.stdout.split("Score it with: cfenv ")[1].split()
    scored = run(*CFENV, *advised, "--out", "out", "--keep-actions", cwd=tmp_path)
    assert scored.returncode == 0, scored.stderr
    assert "5 test drops" in scored.stdout
    assert warnings_in(scored.stderr) == []
    assert verify(*(tmp_path / "out").glob("*.json")) == []
    with pytest.warns(UserWarning, match="18 of the 25 networks"):
        cfenv.evaluate(tmp_path / "run", suite=path, reading=READING, held_out=0, progress=False)
    settings = {"rounds": 1, "steps_per_round": 2, "validation_drops": 2, "progress": False}
    train(
        "gnn", "lsfd-mr", tmp_path / "run", networks=path, reading=READING, held_out=0.2, **settings
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "--read NAME=VALUE"),
        ({"reading": READING, "held_out": 0.001}, "leaves none"),
        ({"reading": READING, "held_out": 1}, "held_out"),
        ({"reading": "BMK"}, "reading is 'BMK'"),
        ({"reading": READING, "networks": None}, "give networks"),
    ],
)
def test_bad_options_are_refused(gains, arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ENV, **{"networks": gains[0]} | arguments).reset()


def test_solve_does_all_drops(gains, tmp_path):
    options = ["--axes", "BMK", "--gain-unit", "db", "--ue-antennas", "2", "--out", "all.mat"]
    done = run(*CFENV, "solve", gains[0], *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "solving: 25/25" in done.stderr
    saved = loadmat(tmp_path / "all.mat")
    assert saved["precoders"].shape == (2, 2, 3, 25)
    problem = cfenv.make_problem(cfenv.load_network(gains[0], drop=17, **READING))
    efficiency = problem.spectral_efficiency(np.moveaxis(saved["precoders"][..., 17], -1, 0))
    assert_allclose(saved["spectral_efficiency"][:, 17], efficiency, rtol=1e-6)
    assert efficiency.sum() == pytest.approx(iwmmse(problem).objective, rel=1e-3)


def test_an_array_may_take_half_of_the_memory_limit(tmp_path, monkeypatch):
    np.save(tmp_path / "beta.npy", np.full((5000, 10, 5), 0.5, np.float32))
    monkeypatch.setenv("CFENV_MEMORY_LIMIT_GB", "0.0021")
    assert len(cfenv.load_networks(tmp_path / "beta.npy", axes="BMK", ue_antennas=1)) == 5000
    monkeypatch.setenv("CFENV_MEMORY_LIMIT_GB", "0.0019")
    with pytest.raises(ValueError, match="memory limit"):
        cfenv.load_networks(tmp_path / "beta.npy", axes="BMK", ue_antennas=1)


def test_a_cell_of_many_matrices_is_read_without_asking_for_their_names(tmp_path, monkeypatch):
    values = np.random.default_rng(0).uniform(1, 9, (30, 4, 3))
    with h5py.File(tmp_path / "cell.mat", "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{i}", data=v.T).ref for i, v in enumerate(values)]
        file.create_dataset("beta", data=np.array(cells, h5py.ref_dtype)[:, None])
    with (tmp_path / "cell.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3")
    monkeypatch.setattr(
        h5py.Dataset, "name", property(lambda _: pytest.fail("that takes a search"))
    )
    assert_allclose(cfenv.load_network(tmp_path / "cell.mat", axes="MKB", drop=7).gains, values[7])
