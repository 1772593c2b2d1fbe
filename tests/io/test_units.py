"""What a file states is used, and what it leaves in doubt is refused, alike in every format."""

import os
import subprocess
import sys
import zipfile

import gymnasium as gym
import h5py
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import cfenv
from tests.io.test_awkward_files import AWKWARD, advice, attempt, decibels
from tests.support import CFENV, run

DB = np.array([[19.5, -3.25], [-7.75, 18.5], [4.25, -11.5]])
APS, UES = np.array([[0.0, 0], [400, 0], [0, 300], [90, 90]]), np.array([[150.0, 140]])
FORMATS = pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".npz", ".mat", ".h5"])


def write(path, rows, arrays):
    if path.suffix == ".csv":
        path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        list(map(book.active.append, rows))
        book.save(path)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return path


def links(path, name, values, **constants):
    rows = [[m, k, values[m, k].item(), *constants.values()] for m, k in np.ndindex(values.shape)]
    return write(path, [["ap", "ue", name, *constants], *rows], {name: values, "M": 3, **constants})


def sites(path, scale=1, heights=(), **constants):
    rows, arrays = [["type", "x", "y", *heights[:1], *constants]], dict(constants)
    for kind, points, height in zip(("ap", "ue"), (APS, UES), heights[1:] or (0, 0), strict=True):
        more = [height] if heights else []
        rows += [[kind, *map(float, scale * point), *more, *constants.values()] for point in points]
        arrays[f"{kind}_positions"] = scale * points
        arrays |= {f"{kind}_{heights[0]}": height} if heights else {}
    return write(path, rows, arrays)


@FORMATS
@pytest.mark.parametrize(
    ("name", "values", "constants"),
    [
        ("gain_db", DB - 124, {"noise_dbm": -94}),
        ("pathloss", 124 - DB, {"noise_power_W": 10**-12.4}),
        ("gain", 10 ** (DB / 10 - 12.4), {"noise_dBW": -124}),
        ("gain_db", DB, {"noise_dbm": -94}),  # These are already over the noise.
        ("snr_db", DB + 10 * np.log10(0.2), {}),
        ("SNR_dB", DB - 20, {"power_dbm": 10}),
        ("snr_linear", 10 ** (DB / 10 - 1), {"Pmax": 0.1}),
    ],
)
def test_stated_noise_and_snr(tmp_path, suffix, name, values, constants):
    drops, messages = attempt(links(tmp_path / f"a{suffix}", name, values, **constants))
    assert messages == []
    assert_allclose(decibels(drops), DB)


@FORMATS
@pytest.mark.parametrize(
    ("name", "values", "constants", "flag"),
    [
        ("gain", abs(DB), {}, "--gain-unit"),
        ("gain_db", DB - 124, {}, "--noise-dbm"),
        ("gain", 10 ** (DB / 10 - 12.4), {}, "--noise-dbm"),
        ("path_gain_db", DB - 50, {}, "--noise-dbm"),
        ("gain_db", DB - 124, {"noise": -94}, "--noise-dbm"),
        ("gain_db", DB, {"power": 23}, "--power-unit"),
        ("gain_db", DB, {"max_power": -3}, "--power-unit"),
        ("gain_db", DB - 20, {"noise_dbm": -104}, "--variable noise_dbm=none"),
    ],
)
def test_a_doubt_is_refused_and_its_option_settles_it(
    tmp_path, suffix, name, values, constants, flag
):
    path = links(tmp_path / f"a{suffix}", name, values, **constants)
    drops, (message,) = attempt(path)
    assert (drops, flag in message) == (None, True)
    assert attempt(path, **advice(message) | ({"noise_dbm": -60} if "path" in name else {}))[0]


@FORMATS
def test_kilometres_need_their_unit(tmp_path, suffix):
    path = sites(tmp_path / f"a{suffix}", 1e-3)
    drops, (message,) = attempt(path)
    assert drops is None
    assert_allclose(cfenv.load_network(path, **advice(message)).ap_positions, APS)
    assert_allclose(cfenv.load_network(path, length_unit="m").ap_positions, APS / 1e3)


@FORMATS
@pytest.mark.parametrize("word", ["height", "altitude", "elevation"])
def test_heights_and_the_noise_of_sites(tmp_path, suffix, word):
    path = sites(tmp_path / f"a{suffix}", heights=(word, 130, 30), noise_dbm=-90)
    distance = np.linalg.norm([150, 140, 100])
    drops = cfenv.load_networks(path, shadowing_db=0)
    assert decibels(drops)[0, 0] == pytest.approx(120 - 34.53 - 38 * np.log10(distance))


def test_two_heights_need_a_choice_and_a_tilt_is_none(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("type,x,y,height,elevation\nAP,0,0,30,5\nUE,90,0,0,0")
    drops, (message,) = attempt(path)
    assert drops is None
    chosen = cfenv.load_network(path, **advice(message))
    path.write_text(path.read_text().replace("elevation", "elevation (°)"), "utf-8")
    assert_allclose(cfenv.load_network(path).gains, chosen.gains)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("form", ["-{}°|-{}°", "{} S|{} W", "{}°S|{}° W", "S{}|W{}"])
def test_ways_of_writing_degrees(tmp_path, form, delimiter, encoding):
    rows = ["type|lat|lon", "AP|" + form.format(60.0, 7.0), "UE|" + form.format(60.001, 7.002)]
    (tmp_path / "a.txt").write_text("\n".join(rows).replace("|", delimiter), encoding)
    assert_allclose(cfenv.load_network(tmp_path / "a.txt").ue_positions, [[-111.2] * 2], atol=0.1)


@pytest.mark.parametrize("cell", ["48°51'24 N", "48.85 E", "-48.85 S"])
def test_other_degrees_are_refused(tmp_path, cell):
    (tmp_path / "a.csv").write_text(f"type,lat,lon\nAP,{cell},2\nUE,48.85,2", "utf-8")
    with pytest.raises(ValueError, match="line 2: latitude is"):
        cfenv.load_network(tmp_path / "a.csv")


DOWNLINK = {"receiver": "downlink-mr", "reading": {"ue_antennas": 1}}


@FORMATS
def test_a_downlink_has_the_files_ap_power(tmp_path, suffix):
    path = links(tmp_path / f"a{suffix}", "gain_db", DB, ap_power_dbm=30)
    assert cfenv.load_task(networks=path, **DOWNLINK).ap_power == pytest.approx(1)
    assert cfenv.load_task(networks=path, ap_power=0.2, **DOWNLINK).ap_power == 0.2
    drops = cfenv.load_networks(path, ue_antennas=1)
    assert "only a downlink uses" in str(drops.report)
    cfenv.save_networks(drops, tmp_path / "saved.mat")
    env = gym.make("CellFreeDownlink-v0", networks=tmp_path / "saved.mat")
    assert env.unwrapped.task.ap_power == pytest.approx(1)


def test_aps_of_different_powers_are_refused_only_on_the_downlink(tmp_path):
    (tmp_path / "a.csv").write_text("type,x,y,power\nAP,0,0,1\nAP,90,0,2\nUE,0,50,0.1")
    assert_allclose(cfenv.load_network(tmp_path / "a.csv").max_power, 0.1)
    with pytest.raises(ValueError, match="2 different values"):
        cfenv.load_task(networks=tmp_path / "a.csv", **DOWNLINK)


@pytest.mark.parametrize(
    ("options", "watts"), [((), 1), (("--set", "ap_power=23", "--power-unit", "dBm"), 0.1995)]
)
def test_solve_gives_the_aps_their_power(tmp_path, options, watts):
    downlink = "--receiver", "downlink-mr", "--ue-antennas", "1", "--policy", "equal-split"
    done = run(*CFENV, "solve", AWKWARD / "ap-powers.csv", *downlink, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_allclose(np.load(tmp_path / "ap-powers-powers.npz")["powers"].sum(1), watts, rtol=1e-3)


def test_a_file_that_another_process_writes_is_called_locked(tmp_path):
    path = links(tmp_path / "a.h5", "gain_db", DB)
    code = f"import h5py; f = h5py.File({str(path)!r}, 'r+'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        _, (message,) = attempt(path)
        writer.communicate(b"\n")
    assert ("is locked" in message, "damaged" in message) == (True, False)
    assert_allclose(decibels(cfenv.load_networks(path)), DB)


@FORMATS
def test_a_file_that_windows_withholds_is_called_locked(tmp_path, suffix, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    path = links(tmp_path / f"a{suffix}", "gain_db", DB)
    monkeypatch.setattr("io.open", refuse)
    assert "is locked" in attempt(path)[1][0]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_the_size_limits_hold_under_a_cap_on_memory(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("gain_db", (40_000, 40_000), float, chunks=True)
    zeros = np.zeros((6000, 5000))
    savemat(tmp_path / "a.mat", {"gain_db": zeros}, do_compression=True)
    savemat(tmp_path / "b.mat", {"setup": {"gain_db": zeros}}, do_compression=True)
    np.savez_compressed(tmp_path / "a.npz", gain_db=zeros)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/worksheets/sheet1.xml", zeros.tobytes())
    (tmp_path / "a.csv").write_text(("-3.5," * 999 + "1\n") * 900)
    code = """
import resource, sys, cfenv, h5py, scipy.io
cap = resource.getpagesize() * int(open("/proc/self/statm").read().split()[0]) + 150_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        cfenv.load_network(path)
    except ValueError as error:
        print("past the" in str(error))
"""
    limit = os.environ | {"CFENV_MEMORY_LIMIT_GB": "0.1"}
    done = subprocess.run(
        [sys.executable, "-c", code, *tmp_path.iterdir()],
        env=limit,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stdout.split() == ["True"] * 6, done.stderr
