"""Files as researchers really have them."""

import gzip

import gymnasium as gym
import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

import cfenv
from cfenv.io.tables import Table
from tests.io.test_arrays import MATLAB, PLAIN, assert_same_network, save_v73
from tests.io.test_text import GAINS
from tests.support import DATA, ENV, complex_normal, some_network, with_features

REAL = DATA / "real"
TEXTBOOK = {name: value for name, value in loadmat(REAL / "textbook.mat").items() if name[0] != "_"}
APS, UES = np.array([[100.5, 120], [420, 80], [250, 400]]), np.array([[150.5, 160], [380, 130]])


def decibels(network):
    return 10 * np.log10(network.gains)


def sum_se(network):
    return cfenv.make_problem(network).objective(network.no_precoding())


@pytest.fixture
def saved(tmp_path):
    """Saves text, one array or named arrays, in the way that the file's suffix suggests."""

    def save(name, content):
        path = tmp_path / name
        if isinstance(content, str):
            path.write_text(content)
        elif path.suffix == ".h5":
            with h5py.File(path, "w") as file:
                file.update(content)
        elif path.suffix == ".xlsx":
            book = openpyxl.Workbook()
            for title, rows in content.items():
                list(map(book.create_sheet(title).append, rows))
            book.save(path)
        else:
            writers = {
                ".npz": lambda p, named: np.savez(p, **named),
                ".mat": savemat,
                ".npy": np.save,
                ".txt": np.savetxt,
            }
            writers[path.suffix](path, content)
        return path

    return save


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pandas-default.csv", {"layout": "ap-rows"}),
        ("pandas-pivot.csv", {}),
        ("pandas-pivot.csv", {"layout": "ap-rows"}),
        ("linear-gain.csv", {"noise_dbm": -94}),
        ("pathloss-grid.csv", {"noise_dbm": -94, "gain_unit": "loss-db"}),
        ("gains-with-pilot.csv", {}),
        ("savetxt-spaces.csv", {"layout": "ap-rows"}),
    ],
)
def test_tables_of_gains(name, options):
    assert_allclose(decibels(cfenv.load_network(REAL / name, **options)), GAINS, atol=0.03)


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n12.5,-3.25\n-7.75,18.5\n4.25,-11.5",
        "0,12.5,-3.25\n1,-7.75,18.5\n2,4.25,-11.5",
        "ap,20,7\n30,-11.5,4.25\n4,-3.25,12.5\n10,18.5,-7.75",
        ",gain,gain\nue,1,2\nap,,\n1,12.5,-3.25\n2,-7.75,18.5\n3,4.25,-11.5",
        ",0,1\nAP1,12.5,-3.25\nAP2,-7.75,18.5\nAP3,4.25,-11.5",
        "# gains in dB\n   12.5   -3.25\n   -7.75  18.5  \n   4.25  -11.5",
        "12,5 -3,25\n-7,75 18,5\n4,25 -11,5",
        "# ap ue gain_db\n"
        + "".join(f"{m:e} {k:e} {GAINS[m][k]:e}\n" for m in range(3) for k in range(2)),
    ],
)
def test_other_ways_of_labelling(saved, text):
    options = {} if "gain_db" in text else {"layout": "ap-rows"}
    assert_allclose(decibels(cfenv.load_network(saved("a.txt", text), **options)), GAINS)


def test_a_lists_further_columns(saved):
    network = cfenv.load_network(REAL / "gains-with-pilot.csv")
    assert (network.pilots.tolist(), network.weights.tolist()) == ([0, 1], [2, 4])
    rows = [
        f"{d},{m},{k},{GAINS[m][k] + d},{int(m != k)},{100 + k}"
        for d in (1, 0)
        for m in range(3)
        for k in range(2)
    ]
    path = saved("a.csv", "\n".join(["drop,ap,ue,gain (dB),serving,power (mW)", *rows]))
    first, second = cfenv.load_networks(path)
    assert_allclose([decibels(first), decibels(second) - 1], [GAINS] * 2)
    assert_array_equal(second.serving, 1 - np.eye(3, 2))
    assert_allclose(second.max_power, [0.1, 0.101])
    with pytest.raises(ValueError, match=r"line 4: weight is 3\.0, but 2 on line 2"):
        cfenv.load_network(
            saved("b.csv", (REAL / "gains-with-pilot.csv").read_text().replace("75,0,2", "75,0,3"))
        )


def test_powers_and_heights():
    assert_allclose(cfenv.load_network(REAL / "pos-power-dbm.csv").max_power, 0.01)
    with pytest.raises(ValueError, match=r"23 without a unit.*--power-unit dBm"):
        cfenv.load_network(REAL / "pos-power-23.csv")
    assert_allclose(
        cfenv.load_network(REAL / "pos-power-23.csv", power_unit="dBm").max_power, 0.2, 0.01
    )
    network = cfenv.load_network(REAL / "pos-z.csv", shadowing_db=0, noise_dbm=-90)
    distance = np.linalg.norm([50, 40.5, 58.5])
    assert decibels(network)[0, 0] == pytest.approx(120 - 34.53 - 38 * np.log10(distance))


def test_the_textbooks_files_need_no_options():
    network = cfenv.load_network(REAL / "textbook.mat")
    assert network.shape == (8, 5, 2, 1)
    assert_allclose(
        [sum_se(network), sum_se(network.replace(serving=None))], [3.8024, 3.8573], atol=6e-5
    )
    assert_allclose(network.ap_positions @ [1, 1j], TEXTBOOK["APpositions"].ravel())
    followed = cfenv.load_network(
        REAL / "textbook.mat", variables={"correlation": "R"}, ap_antennas=2
    )
    assert sum_se(followed) == sum_se(network)

    stored, drops = (
        loadmat(REAL / "textbook-three-drops.mat"),
        cfenv.load_networks(REAL / "textbook-three-drops.mat"),
    )
    assert len(drops) == 3
    for index, each in enumerate(drops):
        assert_allclose(each.correlation, 1000 * stored["R"][..., index].transpose(2, 3, 0, 1))
        assert_array_equal(each.serving, stored["D"][..., index])
        assert_array_equal(each.pilots, stored["pilotIndex"][:, index])
    assert_same_network(cfenv.load_network(drops.path, drop=2), drops[-1])
    with pytest.raises(ValueError, match="holds 3 drops: choose one with --drop"):
        cfenv.load_network(drops.path)

    gains_only = cfenv.load_network(REAL / "textbook-gains.mat")
    assert_allclose(decibels(gains_only), TEXTBOOK["gainOverNoisedB"] + 30)
    assert (gains_only.ue_antennas, gains_only.max_power[0]) == (1, 0.1)


def test_the_textbooks_r_alone_asks_for_the_convention(saved):
    path = saved("a.mat", {"R": TEXTBOOK["R"]})
    with pytest.raises(ValueError, match=r"R \(2, 2, 8, 5\).*--convention textbook"):
        cfenv.load_network(path)
    network = cfenv.load_network(path, convention="textbook", num_pilots=3)
    assert sum_se(network) == pytest.approx(3.8573, abs=6e-5)


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("a.npy", np.array(GAINS), {"layout": "ap-rows"}),
        ("a.npy", 10 ** (np.transpose(GAINS) / 10), {"layout": "ue-rows", "gain_unit": "linear"}),
        ("a.txt", np.array(GAINS), {"layout": "ap-rows"}),
        ("a.npz", {"gain_db": np.transpose(GAINS), "K": 2}, {}),
        ("a.mat", {"setup": {"Beta": 10 ** (np.array(GAINS) / 10), "M": 3, "who": "me"}}, {}),
        ("a.h5", {"run/pathloss": 120 - np.array(GAINS)}, {"axes": "MK", "noise_dbm": -90}),
        ("a.h5", {"mine": np.array([GAINS])}, {"axes": "b,m,k", "variables": {"gains": "mine"}}),
        (
            "a.xlsx",
            {
                "gains": [
                    ["Survey"],
                    [],
                    [None, "UE1", "UE2"],
                    *([f"AP{m}", *row] for m, row in enumerate(GAINS)),
                ]
            },
            {},
        ),
        ("a.xlsx", {"notes": [["x"]], "gains": GAINS}, {"sheet": "gains", "layout": "ap-rows"}),
    ],
)
def test_gains_in_any_format(saved, name, content, options):
    assert_allclose(decibels(cfenv.load_network(saved(name, content), **options)), GAINS)


@given(order=st.permutations(range(5)))
def test_samples_in_any_order_of_axes(tmp_path_factory, order):
    samples = complex_normal(np.random.default_rng(0), 20, 3, 4, 2, 3)
    path = tmp_path_factory.mktemp("samples") / "a.npy"
    np.save(path, 1e-6 * samples.transpose(order))
    network = cfenv.load_network(path, axes="".join("SMKLN"[i] for i in order), noise_dbm=-90)
    columns = [samples[s, 2, 1].ravel("F") for s in range(20)]
    assert network.shape == (3, 4, 2, 3)
    assert_allclose(network.correlation[2, 1], np.mean([np.outer(h, h.conj()) for h in columns], 0))


def test_sionnas_layout(saved):
    samples = complex_normal(np.random.default_rng(0), 2, 10, 3, 4, 2, 3)
    expected = cfenv.Network.from_samples(samples.reshape(20, 3, 4, 2, 3), weights=2)
    uplink, downlink = samples.transpose(2, 4, 3, 5, 0, 1), samples.transpose(3, 5, 2, 4, 0, 1)
    with pytest.raises(ValueError, match=r"3 receivers and 4 transmitters.*--axes sionna-uplink"):
        cfenv.load_network(saved("a.npy", uplink))
    for values, axes in (
        (uplink, "sionna-uplink"),
        (np.array([downlink.real, downlink.imag]), "sionna-downlink"),
    ):
        assert_same_network(
            cfenv.load_network(saved("a.h5", {"cfr": values}), axes=axes, weights=2), expected
        )


def cells_of(correlation):
    cells = np.empty(correlation.shape[:2], object)
    for link in np.ndindex(cells.shape):
        cells[link] = correlation[link]
    return cells


def test_variables_inside_structs_and_cells(saved, tmp_path):
    assert_same_network(cfenv.load_network(saved("a.mat", {"run": {"setup": MATLAB}})), PLAIN)
    path = saved("a.mat", MATLAB | {"R_Vec": cells_of(PLAIN.correlation)})
    assert_same_network(cfenv.load_network(path), PLAIN)

    drops = np.array(
        [(scale * MATLAB["R_Vec"], MATLAB["Pset"], 2) for scale in (1, 3)],
        [(name, object) for name in ("R_Vec", "Pset", "L")],
    )
    first, second = cfenv.load_networks(saved("a.mat", {"drops": drops}))
    assert_same_network(first, PLAIN)
    assert_allclose(second.gains, 3 * PLAIN.gains)

    save_v73(path, {"L": 2, "Pset": MATLAB["Pset"]})
    with h5py.File(path, "r+") as file:
        cells = file.create_dataset("setup/R_Vec", PLAIN.shape[1::-1], h5py.ref_dtype)
        for m, k in np.ndindex(PLAIN.shape[:2]):
            cells[k, m] = file.create_dataset(f"#refs#/{m}-{k}", data=PLAIN.correlation[m, k].T).ref
    assert_same_network(cfenv.load_network(path), PLAIN)
    with pytest.raises(ValueError, match=r"a\.R_Vec and b\.R_Vec.*--variable correlation=a\.R_Vec"):
        cfenv.load_network(saved("two.mat", {"a": MATLAB, "b": MATLAB}))


def test_positions_in_every_form(saved):
    def rows(header, points, form="{},{}"):
        return "\n".join([header, *(form.format(*point) for point in points)])

    one = saved("a.csv", rows("type,x,y", APS, "AP,{},{}") + rows("", UES, "UE,{},{}"))
    expected = cfenv.load_network(one)
    for path, ue_file in (
        (
            saved("a.mat", {"APpositions": APS @ [[1], [1j]], "UEpositions": UES @ [[1], [1j]]}),
            None,
        ),
        (saved("a.npz", {"ap_positions": APS, "ue_positions": UES}), None),
        (saved("aps.csv", rows("x (km),y (km)", APS / 1000)), saved("ues.txt", UES)),
        (saved("aps.npy", APS @ [1, 1j]), saved("ues.csv", rows("position", UES, "{}+{}i"))),
    ):
        assert_same_network(cfenv.load_network(path, ue_file=ue_file), expected)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("shape", [(3, 3, 2, 2), (2, 2, 2, 1), (4, 3, 1, 1)])
def test_many_drops_in_a_file_are_an_environment_and_a_suite(tmp_path, suffix, shape):
    networks = [with_features(some_network(seed, shape), seed) for seed in range(3)]
    path, expected = tmp_path / f"many{suffix}", [sum_se(network) for network in networks]
    cfenv.save_networks(networks, path)
    assert_allclose([sum_se(network) for network in cfenv.load_networks(path)], expected)
    env = gym.make(ENV, networks=path)
    played = {
        (env.reset(seed=seed), env.step(0 * env.action_space.low)[1])[1] for seed in range(20)
    }
    assert_allclose(sorted(played), sorted(expected))
    (result,) = cfenv.evaluate("no-precoding", suite=path, progress=False)
    assert_allclose(result.tasks["lsfd-mr"].runs[0].scores, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "options", "warning"),
    [
        ("a.mat", MATLAB | {"sigma2": 1}, {}, "sigma2 went unused"),
        ("a.csv", "type,x,y,noise\nAP,0,0,1\nUE,50,0,1", {}, "noise went unused"),
        (
            "a.csv",
            "type,x,y\nAP,0,0\nUE,50,0",
            {"axes": "MK"},
            "axes is 'MK', but this file has no use",
        ),
        ("a.npz", {"channels": np.ones((2, 1, 1, 2, 2))}, {}, "2 samples cannot show"),
        ("a.mat", TEXTBOOK | {"tau_p": 10}, {}, "tau_p is 10, but only 3"),
    ],
)
def test_what_is_doubtful_gets_a_warning(saved, name, content, options, warning):
    with pytest.warns(UserWarning, match=warning):
        cfenv.load_network(saved(name, content), **options)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", (REAL / "pathloss-grid.csv").read_text(), "--gain-unit loss-db"),
        ("a.npz", {"gains": np.ones((3, 2)) * [3, 9], "M": 3}, "could be gains in dB, linear"),
        ("a.npz", {"gains": GAINS}, "--layout ap-rows"),
        ("a.npz", {"pathloss_db": np.full((3, 2), 90), "M": 3}, "need the noise power"),
        ("a.npz", {"H": np.ones((9, 3, 2), complex)}, "name its axes in order"),
        ("a.npz", {"foo": GAINS, "bar": 1}, r"holds foo \(3, 2\), bar \(\)"),
        ("a.csv", "x,y\n1,2", "--ue-file"),
        ("a.csv", "ap,ue,gain_db\n1,1,1e-9\n1,2,1e-12", "implausible in dB"),
        ("a.csv", "ap,ue,gain_db\n1,1,95\n1,2,101", "--gain-unit loss-db"),
        ("a.csv", "ap,1,2\n1,2.5,3.5\n2,4.5,5.5\nTotal,7,9", "line 4: 'Total' is a summary"),
        ("a.csv", "north,2.5,3.5\nsouth,4.5,5.5\nmean,3.5,4.5", "line 3: 'mean' is a summary"),
        ("a.csv", "ap,1E+00,2\n1,2.5,3.5\n2,4.5,5.5", "line 1: the columns' labels"),
        ("a.xlsx", {"one": GAINS, "two": GAINS}, "sheets one, two: choose one"),
        ("a.xlsx", "ap,ue,gain\n", "is not a .xlsx file"),
        ("a.mat", "# Created by Octave 7.3.0\n# name: R\n", "Octave's text format.*save -v7"),
        ("a.txt", "# Created by Octave 7.3.0\n# name: R\n1 2\n", "Octave's text format"),
        ("a.mat", "Octave-1-L\0", "Octave's binary format.*save -v7"),
    ],
)
def test_an_ambiguous_file_names_the_option(saved, name, content, message):
    with pytest.raises(ValueError, match=message):
        cfenv.load_network(saved(name, content))


def test_a_zipped_octave_file(tmp_path):
    (tmp_path / "a.mat").write_bytes(gzip.compress(b"# Created by Octave 7.3.0\n"))
    with pytest.raises(ValueError, match="Octave's text format"):
        cfenv.load_network(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("header", "line", "count"),
    [
        ("ap,ue,gain_db\n", "1,2,-3.5\n", 500_000),
        ("", "-3.5," * 999 + "1\n", 900),
        ("type,x,y\n", "UE,1,2\n", 90_000),
    ],
    ids=["list", "grid", "positions"],
)
def test_a_table_past_the_limit_is_refused_before_it_is_parsed(
    saved, monkeypatch, header, line, count
):
    monkeypatch.setattr(Table, "rows", property(lambda _: pytest.fail("all rows were parsed")))
    with pytest.raises(ValueError, match="memory limit"):
        cfenv.load_network(saved("big.csv", header + line * count))
