"""Networks from CSV tables of positions or gains. The model draws what a table leaves out."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.arrays import Array, Seed
from cfenv.io.tables import Row, Table, heading, is_number
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.drawing import draw_networks
from cfenv.radio.network import Network
from cfenv.radio.scenario import Scenario, generator
from cfenv.validation import unknown

GRID_LAYOUTS = ("ap-rows", "ue-rows")

_SPELLINGS = {
    "type": ("type", "kind", "role", "node"),
    "x": ("x", "xm"),
    "y": ("y", "ym"),
    "ap": ("ap", "apid", "apindex"),
    "ue": ("ue", "ueid", "ueindex", "user"),
    "gain_db": ("gaindb", "gain"),
    "pilots": ("pilot", "pilots"),
    "max_power": ("maxpower", "maxpowerw", "power", "powerw"),
    "weights": ("weight", "weights"),
}
_COLUMNS = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}
_PER_UE = ("pilots", "max_power", "weights")


def network_from_table(
    path: Path, noise: float | None, layout: str | None, seed: Seed, fields: dict[str, Any]
) -> Network:
    """A network from positions, a list of gains, or a grid of gains; `noise` is in watts."""
    table = Table(path)
    positions = gains = None
    if found := _find_header(table, {"type", "x", "y"}):
        positions, num_aps, per_ue = _read_positions(table, *found)
        # Real sites do not wrap around.
        fields = {"wrap_around": False, **per_ue, **fields}
        if noise is not None:
            density = 10 * math.log10(noise) + 30
            fields |= {"noise_density_dbm": density, "bandwidth": 1, "noise_figure_db": 0}
        sizes = {"num_aps": num_aps, "num_ues": len(positions) - num_aps}
    else:
        found = _find_header(table, {"ap", "ue", "gain_db"})
        decibels = _read_list(table, *found) if found else _read_grid(table, layout)
        gains = 10 ** (decibels.clip(max=400) / 10) / (noise or 1)
        sizes = {"num_aps": gains.shape[0], "num_ues": gains.shape[1]}

    own = {name: fields[name] for name in ("pilots", "pilot_precoders") if name in fields}
    if "pilots" in own:
        sizes["num_pilots"] = len(np.unique(own["pilots"]))
    scenario = Scenario(**{name: fields[name] for name in fields.keys() - own.keys()} | sizes)
    batch = NetworkBatch(1, scenario.shape)
    known = {"positions": positions} if gains is None else {"gains": gains}
    leading = {name: np.ascontiguousarray(values)[None] for name, values in known.items()}
    draw_networks(scenario, [generator(seed)], batch, np.arange(1), backend="compiled", **leading)
    if positions is None:
        batch.positions[:] = np.nan
    return batch[0].replace(**own) if own else batch[0]


def _find_header(table: Table, needed: set[str]) -> tuple[dict[str, int], list[Row]] | None:
    """Where each known column is, and the rows under the first header that has those needed."""
    for index, header in enumerate(table.rows[:20]):
        names = [_COLUMNS.get(heading(cell)) for cell in header.cells]
        if needed <= set(names):
            for name in names:
                if name is not None and names.count(name) > 1:
                    raise table.error(header, f"two columns mean {name}: remove one")
            rows = [row for row in table.rows[index + 1 :] if row.cells != header.cells]
            for row in rows:
                if len(row.cells) > len(header.cells):
                    raise table.error(
                        row,
                        f"{len(row.cells)} cells stand under {len(header.cells)} headings: name "
                        "every column, and quote numbers that hold the delimiter",
                    )
            return {name: i for i, name in enumerate(names) if name is not None}, rows
    return None


def _read_positions(
    table: Table, columns: dict[str, int], rows: list[Row]
) -> tuple[Array, int, dict[str, Any]]:
    """The positions of the APs and then the UEs, (M + K, 2); M; and the UEs' optional columns."""
    sites: dict[str, list[Row]] = {"ap": [], "ue": []}
    for row in rows:
        kind = row.cell(columns["type"])
        if heading(kind) not in sites:
            raise table.error(row, f"type is {kind!r}: write AP or UE, or remove the row")
        sites[heading(kind)].append(row)
    for kind, members in sites.items():
        if not members:
            raise ValueError(f"{table.path} has no row of type {kind.upper()}: add at least one")
    positions = [
        [table.finite(row, columns[axis], axis) for axis in "xy"]
        for row in sites["ap"] + sites["ue"]
    ]
    per_ue = {
        name: [table.finite(row, columns[name], name) for row in sites["ue"]]
        for name in _PER_UE
        if name in columns and any(row.cell(columns[name]) for row in sites["ue"])
    }
    return np.array(positions), len(sites["ap"]), per_ue


def _gain(table: Table, row: Row, column: int) -> float:
    value = table.number(row, column, "the gain in dB")
    if value == math.inf:
        raise table.error(row, "the gain is infinite: give dB, or -inf for a dead link")
    return value


def _read_list(table: Table, columns: dict[str, int], rows: list[Row]) -> Array:
    """Gains in dB, (M, K), from one row for each link. APs and UEs sort by their labels."""
    links: dict[tuple[Any, Any], float] = {}
    for row in rows:
        ap, ue = row.cell(columns["ap"]), row.cell(columns["ue"])
        if not ap or not ue:
            raise table.error(row, "the AP or the UE is empty: fill it in, or remove the row")
        link = _natural(ap), _natural(ue)
        if link in links:
            raise table.error(row, f"AP {ap} and UE {ue} have a gain already: remove one row")
        links[link] = _gain(table, row, columns["gain_db"])
    aps, ues = (sorted({link[side] for link in links}) for side in (0, 1))
    if not links or len(links) != len(aps) * len(ues):
        raise ValueError(
            f"{table.path} lists {len(links)} links for {len(aps)} APs and {len(ues)} UEs: "
            "it may be truncated. List every link, with -inf for a dead one"
        )
    return np.array([[links[ap, ue] for ue in ues] for ap in aps])


def _natural(label: str) -> tuple[Any, ...]:
    """A key that puts UE2 before UE10, and takes 1.0 for 1."""
    parts = re.split(r"(\d+)", re.sub(r"[.,]0+$", "", label.lower()), flags=re.ASCII)
    return tuple(int(part) if i % 2 else part.strip() for i, part in enumerate(parts))


def _read_grid(table: Table, layout: str | None) -> Array:
    """Gains in dB, (M, K), from a grid whose labels or `layout` say what the rows are."""
    if layout is not None and layout not in GRID_LAYOUTS:
        raise unknown("layout for a table", layout, GRID_LAYOUTS)
    start = next((i for i, row in enumerate(table.rows) if is_number(row.cells[-1])), None)
    header = table.rows[start - 1].cells if start else []
    across = _labelled_kind(header[1:] or header)
    rows = table.rows[start:] if start is not None else []
    labelled = bool(rows) and not is_number(rows[0].cells[0])
    down = _labelled_kind([row.cells[0] for row in rows]) if labelled else None
    if (
        not rows
        or not rows[0].cells[0]
        or (len(header) > 1 and not across)
        or (labelled and not down)
    ):
        raise ValueError(
            f"{table.path} has no known header: use the columns type, x, y for positions, or "
            "ap, ue, gain_db for gains, or a grid of gains labelled AP1, AP2, … and UE1, UE2, …"
        )
    # A first column of numbers is one of labels if the heading above it is no UE's or AP's.
    labelled |= (
        bool(across) and len(header) == len(rows[0].cells) and _labelled_kind(header) is None
    )
    width = len(rows[0].cells)
    if across and width - labelled != len(header) - (_labelled_kind(header) is None):
        raise table.error(rows[0], "the gains do not match the headings: give one for each")
    for row in rows:
        if len(row.cells) != width:
            raise table.error(row, f"{len(row.cells)} cells, not {width}: is the file truncated?")
    if across is not None and across == down:
        raise ValueError(f"{table.path} has {across.upper()}s both across and down: relabel one")
    marked = f"{down}-rows" if down else {"ue": "ap-rows", "ap": "ue-rows"}.get(across or "")
    if marked and layout and marked != layout:
        raise ValueError(f"layout is {layout!r}, but the labels say {marked!r}: leave it out")
    if not (marked or layout):
        raise ValueError(
            f"{table.path} does not say whether its rows are APs or UEs: settle it with "
            "--layout ap-rows or --layout ue-rows (layout= in Python)"
        )
    grid = np.array([[_gain(table, row, i) for i in range(labelled, width)] for row in rows])
    return grid if (marked or layout) == "ap-rows" else grid.T


def _labelled_kind(labels: list[str]) -> str | None:
    """ "ap" or "ue", if all labels are numbered ones of that kind."""
    for kind in ("ap", "ue"):
        if labels and all(re.fullmatch(rf"{kind}\d+", heading(label)) for label in labels):
            return kind
    return None
