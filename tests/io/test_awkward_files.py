"""Files that are easy to misread. Each loads rightly, or its message leads to the right network."""

import re
import warnings

import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import savemat

import cfenv
from tests.support import CFENV, DATA, run, seeds

AWKWARD = DATA / "awkward"
NOISE = {"noise_dbm": -94}


def attempt(path, **options):
    """The drops or None, and all that the user is told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            drops = cfenv.load_networks(path, **options)
        except ValueError as error:
            return None, [str(error)]
    return drops, [str(each.message) for each in caught]


def advice(message):
    """The options that a message offers, as arguments: each with its first value."""
    options = {}
    for flag, value in re.findall(r"--([a-z-]+) ([^\s,(]+)", message.rpartition(": ")[2]):
        if flag == "variable":
            options.setdefault("variables", {}).setdefault(*value.split("="))
        else:
            number = re.fullmatch(r"-?\d+", value)
            options.setdefault(flag.replace("-", "_"), int(value) if number else value.strip("'"))
    return options


def decibels(drops, drop=0):
    return 10 * np.log10(drops[drop].gains)


def first_link(drops):
    return decibels(drops)[0, 0]


def snr(drops):
    return 10 * np.log10(drops[0].gains * drops[0].max_power)


def sum_se(drops):
    return cfenv.make_problem(drops[0]).objective(drops[0].no_precoding())


def shape(drops):
    return len(drops), *drops[0].shape


def power(drops):
    return drops[0].max_power


def aps(drops):
    return drops[0].ap_positions


def snr_and_power(drops):
    return decibels(drops).max(), power(drops)[0]


UES, ROWS = {"ue_file": AWKWARD / "ues.csv"}, {"layout": "ap-rows"}
SIONNA = {"axes": "sionna-uplink", **NOISE}
# The file, its options, a word of the warning if there must be one, what to look at, and its value.
RIGHT_AT_ONCE = [
    ("sionna-cir.npy", SIONNA, "", lambda drops: decibels(drops).mean(), 14.0),
    ("excel-windows.csv", {}, "", aps, [[0, 0], [0, 222.39]]),
    ("tabs-and-spaces.txt", {}, "", aps, [[0, 0], [200, 0]]),
    ("altitude.csv", {}, "", first_link, 5.56),
    ("snr.csv", {}, "", snr, [[10, -5], [-3, 8]]),
    ("snr.csv", {"max_power": [0.1, 1]}, "", snr, [[10, -5], [-3, 8]]),
    ("states-its-noise.mat", {}, "", first_link, 19.5),
    ("deepmimo-ofdm.npz", {"axes": "MKNLS", "subcarriers": 512, **NOISE}, "", first_link, 24),
    ("positions-in-columns.mat", {}, "", aps, [[0, 0], [500, 400], [900, 100]]),
    (
        "pandas-aps.csv",
        {"ue_file": AWKWARD / "pandas-ues.csv"},
        "",
        aps,
        [[100.5, 200.5], [800.5, 400.5]],
    ),
    ("position-drops.csv", {}, "", shape, (2, 2, 2, 2, 4)),
    ("position-drops.npz", {}, "", shape, (5, 4, 3, 2, 4)),
    ("power-dbm.csv", {"power_unit": "dBm", "max_power": [23, 20]}, "", power, [0.1995, 0.1]),
    ("savetxt-list.csv", ROWS, "", snr, [[12.5, -3.25], [4.75, 20.5]]),
    ("sparse-serving-v73.mat", {}, "", lambda drops: drops[0].serving, [[1, 0], [1, 1], [0, 1]]),
    ("attributes.h5", ROWS, "", lambda drops: (power(drops)[0], drops[0].ap_antennas), (0.01, 8)),
    ("with-string-v7.mat", {}, "", lambda drops: drops[0].shape[:2], (3, 2)),
    ("pandas-complex.csv", UES, "", aps, [[120.5, 80.25], [420.5, 310]]),
    ("two-sheets.xlsx", {"sheet": "APs", **UES}, "", shape, (1, 2, 2, 2, 4)),
    ("two-sheets.xlsx", {}, "", shape, (1, 2, 2, 2, 4)),
    ("styled-far-column.xlsx", {}, "", lambda drops: drops[0].shape[:2], (2, 2)),
]


@pytest.mark.parametrize(("name", "options", "warned", "look", "right"), RIGHT_AT_ONCE)
def test_a_file_loads_rightly(name, options, warned, look, right):
    drops, messages = attempt(AWKWARD / name, **options)
    assert drops is not None, messages
    assert_allclose(look(drops), right, atol=0.02, rtol=1e-4)
    assert any(warned in each for each in messages) if warned else messages == []


RENAMED = {"variables": {"correlation": "R_AP"}, "ap_antennas": 2}
AFTER_ADVICE = [
    ("L-counts-aps.mat", {}, shape, (1, 6, 2, 4, 1)),
    ("L-counts-aps.mat", {}, sum_se, 5.2825),
    (
        "sionna-batch.npy",
        SIONNA,
        lambda d: [decibels(d, i).mean() for i in range(4)],
        [-6, -6, -6, 24],
    ),
    ("linear-or-db.csv", {}, first_link, 90),
    ("power-23.csv", {}, power, 0.1995),
    ("M-aps-N-ap-antennas.mat", {}, shape, (1, 6, 2, 8, 1)),
    ("loss-in-corner.csv", {}, decibels, 124 - np.array([[58.5, 71.2], [86.8, 65.5]])),
    ("R_AP-per-mW.mat", RENAMED, lambda drops: decibels(drops).max(), 16.99),
    ("R-in-watts.mat", {}, snr_and_power, (16.99, 0.1)),
    ("savetxt-list.csv", {}, snr, [[12.5, -3.25], [4.75, 20.5]]),
    ("L-is-a-loss.mat", {"noise_dbm": -92}, shape, (1, 6, 2, 1, 1)),
    ("samples-2d.npy", {"variables": {"channels": "array"}}, shape, (1, 3, 1, 1, 1)),
]


@pytest.mark.parametrize(("name", "options", "look", "right"), AFTER_ADVICE)
def test_the_advice_works_and_ends_the_doubt(name, options, look, right):
    refused, (message,) = attempt(AWKWARD / name, **options)
    assert refused is None
    drops, messages = attempt(AWKWARD / name, **options | advice(message))
    assert messages == []
    assert_allclose(look(drops), right, atol=0.02)


@pytest.mark.parametrize(
    ("name", "options", "said", "edit", "right"),
    [
        ("hash-label.csv", {}, "remove any #", ("#", ""), [[12.5, -3.25], [4.75, 20.5]]),
        ("loss-with-zero.csv", NOISE, "write inf", (",0\n", ",inf\n"), [[44, -np.inf], [24, 39]]),
    ],
)
def test_an_advised_edit_works(name, options, said, edit, right, tmp_path):
    assert any(said in each for each in attempt(AWKWARD / name, **options)[1])
    (tmp_path / name).write_text((AWKWARD / name).read_text().replace(*edit))
    drops, messages = attempt(tmp_path / name, **options)
    assert messages == []
    assert_allclose(drops[0].gains, 10 ** (np.array(right) / 10))


def test_the_advice_for_nan_fits_the_unit(tmp_path):
    _, (message,) = attempt(AWKWARD / "deepmimo-nan.npz", **ROWS, **NOISE)
    losses = np.load(AWKWARD / "deepmimo-nan.npz")["pathloss"]
    dead = float(re.search(r"and (\S+) for a dead one", message)[1])
    np.savez(tmp_path / "mended.npz", pathloss=np.where(np.isnan(losses), dead, losses))
    network = cfenv.load_network(tmp_path / "mended.npz", **ROWS, **NOISE)
    assert_allclose(network.gains, np.nan_to_num(10 ** ((124 - losses) / 10)))


def test_sionnas_arrays_are_not_told_apart_by_their_shape(tmp_path):
    (tmp_path / "a.npy").write_bytes((AWKWARD / "sionna-cir.npy").read_bytes())
    _, (message,) = attempt(tmp_path / "a.npy", **SIONNA)
    assert "--axes MLKNPS or --axes MLKNSS" in message
    paths, times = (attempt(tmp_path / "a.npy", axes=f"MLKN{x}S", **NOISE)[0] for x in "PS")
    assert_allclose([decibels(paths).mean(), decibels(times).mean()], [14, 0.99], atol=0.02)


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,type\n#DIV/0!,0,AP\n5,90,AP\n0,50,UE\n")
    with pytest.raises(ValueError, match="line 2: x is '#DIV/0!'"):
        cfenv.load_network(tmp_path / "a.csv")


def test_a_formula_without_a_value_is_named():
    with pytest.raises(ValueError, match="is a formula without a value"):
        cfenv.load_network(AWKWARD / "uncomputed-formula.xlsx")


@pytest.mark.parametrize(
    ("heading", "metres"), [("x (km)", 1e3), ("X [ft]", 0.3048), ("x_cm", 0.01), ("x in metres", 1)]
)
def test_a_stated_length_is_honoured(heading, metres, tmp_path):
    (tmp_path / "a.csv").write_text(f"type,{heading},y\nAP,{100 / metres},0\nUE,0,50\n")
    assert_allclose(cfenv.load_network(tmp_path / "a.csv").ap_positions, [[100, 0]])


@pytest.mark.parametrize(
    ("heading", "value"), [("power (dBW)", -10), ("power [µW]", 1e5), ("tx power in mW", 100)]
)
def test_a_stated_power_is_honoured(heading, value, tmp_path):
    (tmp_path / "a.csv").write_text(f"type,x,y,{heading}\nAP,0,0,\nUE,0,50,{value}\n", "utf-8")
    assert_allclose(cfenv.load_network(tmp_path / "a.csv").max_power, 0.1)


@pytest.mark.parametrize(
    "text",
    [
        "type,x (deg),y (deg)\nAP,11.5,48.1\nUE,11.6,48.2\n",
        "type,x,y,power (hp)\nAP,0,0,\nUE,0,50,1\n",
        "ap,ue,gain (dBm)\n1,1,-80\n",
        "Received power in dBm\n,UE1,UE2\nAP1,-80,-90\n",
    ],
)
def test_an_unknown_unit_is_refused(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match="which is not known here"):
        cfenv.load_network(tmp_path / "a.csv")


def test_units_in_arrays_names_and_attributes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(ap_pos_km=[[0.1, 0.2]], ue_positions=[[1000.0, 0]], p_dBW=-10)
        file["ue_positions"].attrs["units"] = "ft"
    network = cfenv.load_network(tmp_path / "a.h5")
    assert_allclose([*network.ap_positions, *network.ue_positions], [[100, 200], [304.8, 0]])
    assert_allclose(network.max_power, 0.1)


def test_all_of_a_workbook_is_accounted_for(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Read me"
    for row in (["Measured by the lab"], ["Version", 2], ["Ask us before sharing it"]):
        book.active.append(row)
    rows = [
        ["Site A"],
        ["UE2", "AP", "note", "UE1"],
        [3.5, "AP2", "roof", 4.5],
        [1.5, "AP1", "", -2.5],
    ]
    list(map(book.create_sheet("Data").append, rows))
    book.save(tmp_path / "a.xlsx")
    drops = cfenv.load_networks(tmp_path / "a.xlsx")
    assert_allclose(decibels(drops), [[-2.5, 1.5], [4.5, 3.5]])
    assert drops.report.unused == ["the sheets Read me", "the column note", "line 1, 'Site A'"]


def test_all_of_an_array_file_is_accounted_for(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(gain_db=np.ones((3, 2)) * [5, -5], max_power=0.1, K=2, extra=[1, 2])
        file.attrs["author"], file["gain_db"].attrs["carrier"] = "lab", 3.5
    report = cfenv.load_networks(tmp_path / "a.h5", max_power=0.3).report
    assert all(name in " ".join(report.read) for name in ("gain_db", "K:"))
    for name in ("extra", "author", "gain_db@carrier", "max_power"):
        assert name in " ".join(report.unused)


def test_python_shows_the_commands_account(tmp_path):
    done = run(*CFENV, "solve", AWKWARD / "with-string-v7.mat", cwd=tmp_path)
    assert done.stdout.startswith(str(cfenv.load_networks(AWKWARD / "with-string-v7.mat").report))
    assert "Unused" in done.stdout


def test_paths_add_up_and_unnamed_ones_are_noticed(tmp_path):
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(2, 3, 2, 1, 12, 2)) @ [1, 1j] * 10 ** (-0.25 * np.arange(12))
    np.save(tmp_path / "coeff.npy", paths)
    network = cfenv.load_network(tmp_path / "coeff.npy", axes="MKLNP")
    assert_allclose(network.gains, (abs(paths) ** 2).sum(-1).mean((2, 3)))
    assert "name it P or B" in attempt(tmp_path / "coeff.npy", axes="MKLNS")[1][0]


def _gains_in_a_mat(letters):
    def write(folder, network, sites):
        (aps, ues, rows, antennas), gains = network.shape, network.gains
        sizes = {
            "M": aps,
            "K": ues,
            "L": rows,
            "N": antennas,
            "textbook L": aps,
            "textbook N": rows,
        }
        savemat(folder / "a.mat", {"beta": gains, **{n[-1]: sizes[n] for n in letters}})
        return folder / "a.mat", {} if "textbook L" not in letters else {"ue_antennas": antennas}

    return write


def _correlation(order, name):
    def write(folder, network, sites):
        variables = {name: network.correlation.transpose(order), "L": network.ap_antennas}
        savemat(folder / "a.mat", variables | {"N": network.ue_antennas})
        return folder / "a.mat", {"variables": {"correlation": name}}

    return write


def _positions(arrange, suffix):
    def write(folder, network, sites):
        arrays = dict(zip(("ap_pos", "ue_pos"), map(arrange, sites), strict=True))
        path = folder / f"a{suffix}"
        savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
        return path, {}

    return write


def _table(lines, **options):
    def write(folder, network, sites):
        (folder / "a.csv").write_text("\n".join(lines(10 * np.log10(network.gains))))
        return folder / "a.csv", options

    return write


def _cells(values):
    return ",".join(f"{value:.9f}" for value in values)


LAYOUTS = {
    "gains, the paper's letters": _gains_in_a_mat(["M", "K", "L", "N"]),
    "gains, the same without M": _gains_in_a_mat(["K", "L", "N"]),
    "gains, the textbook's letters": _gains_in_a_mat(["textbook L", "K", "textbook N"]),
    "matrices first": _correlation((2, 3, 0, 1), "cov"),
    "matrices last": _correlation((0, 1, 2, 3), "cov"),
    "positions in rows": _positions(lambda sites: sites, ".npz"),
    "positions in columns": _positions(np.transpose, ".mat"),
    "positions without heights": _positions(lambda sites: sites[:, :2].T, ".npz"),
    "complex positions": _positions(lambda sites: sites[:, :2] @ [1, 1j], ".mat"),
    "a bare grid": _table(lambda db: map(_cells, db.T), layout="ue-rows"),
    "a labelled grid": _table(
        lambda db: (
            ["gain (dB)," + ",".join(f"UE{k}" for k in range(db.shape[1]))]
            + [f"AP{m},{_cells(row)}" for m, row in enumerate(db)]
        )
    ),
    "pandas' grid": _table(
        lambda db: (
            ["," + ",".join(map(str, range(db.shape[1])))]
            + [f"{m},{_cells(row)}" for m, row in enumerate(db)]
        ),
        layout="ap-rows",
    ),
    "a list": _table(
        lambda db: ["ue,ap,gain_db"] + [f"{k},{m},{db[m, k]:.9f}" for m, k in np.ndindex(db.shape)]
    ),
    "a bare list": _table(
        lambda db: [f"{m + 1},{k + 1},{db[m, k]:.9f}" for m, k in np.ndindex(db.shape)],
        layout="ap-rows",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=40)
@given(st.tuples(*[st.integers(1, 4)] * 2, *[st.integers(1, 3)] * 2), seeds)
def test_any_layout_gives_the_same_network_or_a_message(layout, tmp_path_factory, sizes, seed):
    names = "num_aps", "num_ues", "ap_antennas", "ue_antennas"
    network = cfenv.Scenario(**dict(zip(names, sizes, strict=True)), area_side=300).draw(seed)
    rng = np.random.default_rng(seed)
    sites = [rng.uniform(0, [300, 300, 20], (count, 3)) for count in sizes[:2]]
    path, options = LAYOUTS[layout](tmp_path_factory.mktemp("layout"), network, sites)
    drops, messages = attempt(path, **options)
    if messages:
        return
    assert len(drops) == 1
    if "positions" in layout:
        assert_allclose(drops[0].ap_positions, sites[0][:, :2])
        assert_allclose(drops[0].ue_positions, sites[1][:, :2])
    elif "matrices" in layout:
        assert_allclose(drops[0].correlation, network.correlation)
    else:
        assert_allclose(drops[0].gains, network.gains, rtol=1e-6)
    if path.suffix == ".mat" and "positions" not in layout:
        assert drops[0].shape == network.shape


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sizes_that_do_not_collide_need_no_message(layout, tmp_path):
    network = cfenv.Scenario(num_aps=7, num_ues=5, ap_antennas=2, ue_antennas=3).draw(0)
    sites = [np.random.default_rng(0).uniform(0, 300, (count, 3)) for count in (7, 5)]
    path, options = LAYOUTS[layout](tmp_path, network, sites)
    drops, messages = attempt(path, **options)
    if "textbook" in layout:  # Its L equals the number of APs.
        drops, messages = attempt(path, **advice(messages[0]) | options)
    assert (drops[0].shape[:2], messages) == ((7, 5), [])


def test_latitudes_and_longitudes_become_metres(tmp_path):
    network = cfenv.load_network(AWKWARD / "degrees.xlsx")
    assert network.shape[:2] == (2, 2)
    assert np.hypot(*np.diff(network.ap_positions, axis=0)[0]) == pytest.approx(222.4, abs=0.1)
    # At 60° north, a degree of longitude is half as long. These sites straddle the date line.
    (tmp_path / "aps.csv").write_text("Lat (°N),Long (deg)\n60,179.999\n")
    (tmp_path / "ues.csv").write_text("lon,lat\n-179.999,60\n")
    network = cfenv.load_network(tmp_path / "aps.csv", ue_file=tmp_path / "ues.csv")
    assert_allclose(network.ue_positions - network.ap_positions, [[111.2, 0]], atol=0.1)
    (tmp_path / "ues.csv").write_text("x,y\n10,60\n")
    assert "is in degrees" in attempt(tmp_path / "aps.csv", ue_file=tmp_path / "ues.csv")[1][0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type,east,north\nAP,10,20\nAP,11,20\nUE,12,21\n", "no known headings"),
        ("AP,10,20\nUE,12.5,21\n", "no known headings"),
        ("type,lat,lon\nAP,110,20\nUE,110,20.001\n", "a latitude is 110"),
        ("type,lat,lon\nAP,48.1,11.5\nUE,11.5,48.1\n", "km from the first"),
        ("type,lat (rad),lon (rad)\nAP,0.8,0.2\nUE,0.8,0.2001\n", "another unit"),
    ],
)
def test_a_list_of_sites_is_never_taken_for_gains(text, message, tmp_path):
    (tmp_path / "sites.csv").write_text(text)
    drops, (said,) = attempt(tmp_path / "sites.csv", layout="ap-rows")
    assert (drops, message in said) == (None, True)


def test_links_that_were_never_filled_in(tmp_path):
    drops, (said,) = attempt(AWKWARD / "preallocated-R.mat")
    assert (drops, "R is all zeros" in said) == (None, True)
    network = cfenv.load_network(AWKWARD / "preallocated-R.mat", **advice(said))
    assert (network.shape, network.gains.min() > 0) == ((5, 2, 4, 1), True)
    np.save(tmp_path / "gains.npy", np.ones((4, 3, 2)) * [[[1]], [[1]], [[0]], [[0]]])
    _, (said,) = attempt(tmp_path / "gains.npy", axes="BMK", gain_unit="linear")
    assert "2 of 4 drops, first in drop 2" in said


def test_taps_and_the_powers_of_paths_add_up():
    options = {"axes": "sionna-uplink", "variables": {"channels": "taps"}, **NOISE}
    taps = cfenv.load_networks(AWKWARD / "sionna-taps.npz", **options)
    assert_allclose(decibels(taps), 24, atol=0.05)
    options = {"axes": "MKP", "variables": {"gains": "power"}, "gain_unit": "db", **NOISE}
    gains = cfenv.load_network(AWKWARD / "path-powers.npz", **options).gains
    assert (10 * np.log10(gains[0, 0]), (gains == 0).sum()) == (pytest.approx(27.01, abs=0.01), 1)


def test_axes_say_what_a_tables_rows_are():
    assert cfenv.load_network(AWKWARD / "grid.txt", axes="KM").shape[:2] == (4, 2)
    assert "no other layout" in attempt(AWKWARD / "grid.txt", axes="KM", layout="ap-rows")[1][0]


def test_a_pickle_is_refused_with_the_line_that_converts_it():
    assert (
        "numpy.save('gains.npy', tensor.numpy(force=True))" in attempt(AWKWARD / "gains.pt")[1][0]
    )
