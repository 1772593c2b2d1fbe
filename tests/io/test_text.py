import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cfenv
from cfenv.support.files import atomic, read_text
from tests.support import DATA

GAINS = [[12.5, -3.25], [-7.75, 18.5], [4.25, -11.5]]
GRID = ",UE1,UE2\nAP1,12.5,-3.25\nAP2,-7.75,18.5\nAP3,4.25,-11.5\n"
TABLES = {name: (DATA / f"{name}.csv").read_text() for name in ("positions", "gains")} | {
    "grid": GRID
}

ENCODINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Excel on Windows": lambda text: f"# Büro\n{text}".encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
}
SPELLINGS = {
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "upper case": str.upper,
    "title": lambda text: "Campus survey, spring\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n"),
    "spaces": lambda text: text.replace(",", " , "),
    "sep line": lambda text: "sep=|\n" + text.replace(",", "|"),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
}
VARIANTS = ENCODINGS | {
    name: lambda text, spell=spell: spell(text).encode() for name, spell in SPELLINGS.items()
}


def load(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return cfenv.load_network(path, **options)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_as_people_save_it_reads_like_a_clean_one(tmp_path, table, variant):
    clean, messy = load(tmp_path, TABLES[table]), load(tmp_path, VARIANTS[variant](TABLES[table]))
    for name in ("correlation", "pilots", "weights"):
        assert_array_equal(getattr(messy, name), getattr(clean, name))


def test_positions_give_the_path_loss(tmp_path):
    network = load(tmp_path, TABLES["positions"], shadowing_db=0, noise_dbm=-90, ue_antennas=3)
    distance = np.linalg.norm([50, 40.5, 11])
    assert 10 * np.log10(network.gains[0, 0]) == pytest.approx(
        120 - 34.53 - 38 * np.log10(distance)
    )
    assert network.shape == (3, 3, 2, 3)
    assert_array_equal(network.pilots, [0, 1, 0])
    assert_array_equal(network.weights, [1.5, 1, 0.5])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (TABLES["gains"], {}),
        (GRID, {}),
        ("UE2,note,UE1,ap\n-11.5,a,4.25,AP10\n18.5,b,-7.75,AP2\n-3.25,c,12.5,AP1", {}),
        ("UE1,UE2\n12.5,-3.25\n-7.75,18.5\n4.25,-11.5", {}),
        ("ap,UE1,UE2\n1,12.5,-3.25\n2,-7.75,18.5\n3,4.25,-11.5", {}),
        ("user,AP 1,AP 2,AP 3\nUE 1,12.5,-7.75,4.25\nUE 2,-3.25,18.5,-11.5", {}),
        ("12.5,-7.75,4.25\n-3.25,18.5,-11.5", {"layout": "ue-rows"}),
        ("-107.5,-123.25\n-127.75,-101.5\n-115.75,-131.5", {"layout": "ap-rows", "noise_dbm": -90}),
    ],
)
def test_gains_in_every_layout(tmp_path, text, options):
    assert_allclose(10 * np.log10(load(tmp_path, text, **options).gains), GAINS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,4", "--layout ap-rows"),
        ("a,b,c\n1,2,3", "no known header"),
        (TABLES["gains"][:-10], "truncated"),
        (GRID[:-7], "truncated"),
        (GRID.replace("-3.25", "n/a"), "line 2: the gain is 'n/a'"),
        (GRID + "Total,9,3.75", "line 5: 'Total' is not a new AP label"),
        (TABLES["gains"] + "3,2,1\n", "line 8: AP 3 and UE 2 have a gain already"),
        (TABLES["gains"].replace("4.25", "n/a"), "line 6: the gain is 'n/a'"),
        (TABLES["gains"].replace("4.25", "4,25"), "line 6: 4 cells"),
        ("type;x;y\nAP;1.234;5,5\nUE;1;2", "line 2: x is '1.234'.*thousands"),
        ("type,x,y\nAP,1,2\nrelay,1,2", "line 3: type is 'relay'"),
        ("type,x,y\nAP,1,2", "no row of type UE"),
        (bytes(range(256)), "not text in a known encoding"),
    ],
)
def test_a_bad_table_names_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_an_oversized_table(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(ValueError, match="past the limit of 20 MB"):
        cfenv.load_network(tmp_path / "big.csv")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_task_file_as_people_save_it(tmp_path, encoding):
    (tmp_path / "task.toml").write_bytes(
        ENCODINGS[encoding]("# 5 µs\nnum_aps = 7\nbases = 'haar'\n")
    )
    assert cfenv.load_task(tmp_path / "task.toml") == cfenv.Task(num_aps=7, bases="haar")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("num_apps = 7", "did you mean 'num_aps'"),
        ("max_power = 0,2", "not valid TOML.*line 1"),
        ("receiver = 'lsfd", "not valid TOML"),
        ("format_version = 3", "upgrade"),
    ],
)
def test_a_bad_task_file(tmp_path, text, message):
    (tmp_path / "task.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        cfenv.load_task(tmp_path / "task.toml")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")

    def write_half():
        with atomic(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("word", ["€", "é", "ÄÖÜ", "°", "x (µm)", "“a”", "\u00a0"])
def test_a_short_text_keeps_its_letters(tmp_path, word, encoding):
    for text in (f"# {word}\nnum_aps = 4\n", f"type,x {word}\nAP,0{word}\n", f"1,2\n3,{word}"):
        (tmp_path / "short.csv").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "short.csv", 1e6) == text
