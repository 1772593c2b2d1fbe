import io
import math
import zipfile

import gymnasium as gym
import h5py
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

import cfenv
from tests.support import DATA, ENV, NETWORK_ARGUMENTS, networks, some_network

PLAIN = cfenv.load_network(DATA / "plain.npz")
MATLAB = {name: value for name, value in loadmat(DATA / "plain.mat").items() if name[0] != "_"}


def assert_same_network(actual, expected, tolerance=1e-12):
    scale = expected.gains[..., None, None]
    assert_allclose(actual.correlation / scale, expected.correlation / scale, atol=tolerance)
    assert_array_equal(*(n.pilots[:, None] == n.pilots for n in (actual, expected)))
    for name in set(NETWORK_ARGUMENTS) - {"correlation", "pilots"}:
        assert_allclose(getattr(actual, name), getattr(expected, name), atol=tolerance)


def save_v73(path, variables):
    """As MATLAB does: HDF5 after a 512-byte header, axes reversed, complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            stored = np.atleast_2d(value).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file[name] = stored
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file.create_group("settings")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "v6": savemat,
    "v7": lambda path, variables: savemat(path, variables, do_compression=True),
    "v7.3": save_v73,
}
versions = pytest.mark.parametrize("save", WRITERS.values(), ids=WRITERS)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@given(network=networks)
def test_a_saved_network_comes_back_whole(tmp_path_factory, suffix, network):
    path = tmp_path_factory.mktemp("saved") / f"drop{suffix}"
    network = network.replace(coherence_length=math.inf if network.num_aps % 2 else 77)
    cfenv.save_network(network, path)
    assert_same_network(cfenv.load_network(path), network)
    with pytest.raises(FileExistsError):
        cfenv.save_network(network, path)


@versions
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-12), (np.complex64, 1e-5)])
def test_matlab_files(tmp_path, save, dtype, tolerance):
    save(tmp_path / "a.mat", {**MATLAB, "R_Vec": MATLAB["R_Vec"].astype(dtype), "extra": np.eye(3)})
    assert_same_network(cfenv.load_network(tmp_path / "a.mat"), PLAIN, tolerance)


@versions
@pytest.mark.parametrize("shape", [(3, 1, 2, 2), (1, 1, 2, 2), (3, 2, 1, 1), (1, 1, 1, 1)])
def test_trailing_axes_of_length_one_may_be_dropped(tmp_path, save, shape):
    network = some_network(shape=shape)
    stored = network.correlation.transpose(2, 3, 0, 1)
    while stored.ndim > 2 and stored.shape[-1] == 1:
        stored = stored[..., 0]
    save(tmp_path / "a.mat", {"R_Vec": stored, "L": shape[2]})
    assert_allclose(cfenv.load_network(tmp_path / "a.mat").correlation, network.correlation)


def test_other_names_the_noise_power_and_missing_pilots(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"R": MATLAB["R_Vec"] * 10**-12.4, "notes": {"who": "me"}})
    with pytest.raises(ValueError, match="--variable correlation=NAME"):
        cfenv.load_network(path)
    with pytest.raises(ValueError, match="--ap-antennas"):
        cfenv.load_network(path, variables={"correlation": "R"})
    with pytest.raises(ValueError, match="not divided by the noise power"):
        cfenv.load_network(path, variables={"correlation": "R"}, ap_antennas=2)
    network = cfenv.load_network(path, variables={"R_Vec": "R"}, ue_antennas=2, noise_dbm=-94)
    assert_allclose(network.correlation, PLAIN.correlation)
    assert_array_equal(np.bincount(network.pilots), [2, 2])


def test_an_ambiguous_layout_asks_for_the_option(tmp_path):
    network = some_network(shape=(4, 4, 2, 2))
    savemat(tmp_path / "a.mat", {"correlation": network.correlation, "L": 2, "N": 2})
    with pytest.raises(ValueError, match="--layout links-first"):
        cfenv.load_network(tmp_path / "a.mat")
    loaded = cfenv.load_network(tmp_path / "a.mat", layout="links-first")
    assert_allclose(loaded.correlation, network.correlation)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Pset": [[1, 2, 3, 4], [3, 4, 2, 1]]}, "Pset's column 1"),
        ({"Pset": [[1, 2, 3], [3, 4, 1]]}, "Pset has shape"),
        ({"N": 3}, "does not fit"),
        ({"L": "two"}, "not a plain numeric array"),
        ({"format_version": 3}, "upgrade"),
    ],
)
def test_inconsistent_files(tmp_path, changes, message):
    savemat(tmp_path / "a.mat", MATLAB | changes)
    with pytest.raises(ValueError, match=message):
        cfenv.load_network(tmp_path / "a.mat")


@pytest.mark.parametrize("save", [*WRITERS.values(), None], ids=[*WRITERS, "npz"])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.97, 0.999])
def test_truncated_files(tmp_path, save, share):
    path = tmp_path / ("a.mat" if save else "a.npz")
    save(path, MATLAB) if save else cfenv.save_network(PLAIN, path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"truncated|empty"):
        cfenv.load_network(path)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "a.npz", correlation=np.array([Trap()]), ap_antennas=1)
    with pytest.raises(ValueError, match="not a plain numeric array"):
        cfenv.load_network(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


def test_a_huge_array_is_refused_by_its_header(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<c16", "fortran_order": False, "shape": (10**4, 10**4, 8, 8)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("correlation.npy", header.getvalue())
    with pytest.raises(ValueError, match="memory limit"):
        cfenv.load_network(tmp_path / "a.npz")


def test_a_folder_serves_as_drops_and_as_a_suite(tmp_path):
    saved = [some_network(seed) for seed in range(3)]
    for index, network in enumerate(saved):
        cfenv.save_network(network, tmp_path / f"{index}{'.mat' if index else '.npz'}")
    expected = [cfenv.make_problem(n).objective(n.no_precoding()) for n in saved]
    env = gym.make(ENV, networks=tmp_path)
    rewards = {(env.reset(seed=seed), env.step(np.zeros(12))[1])[1] for seed in range(20)}
    assert_allclose(sorted(rewards), sorted(expected))

    (result,) = cfenv.evaluate("no-precoding", suite=tmp_path, progress=False)
    assert_allclose(result.tasks["lsfd-mr"].runs[0].scores, expected, atol=1e-6)
    cfenv.save_network(some_network(9), tmp_path / "0.npz", overwrite=True)
    assert cfenv.benchmark.load_suite(tmp_path).fingerprint != result.suite_fingerprint
    cfenv.save_network(PLAIN, tmp_path / "other.npz")
    with pytest.raises(ValueError, match="keep one size"):
        cfenv.evaluate("no-precoding", suite=tmp_path, progress=False)
