"""Networks from CSV tables of positions or gains. The model draws what a table leaves out."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.arrays import Array, Seed
from cfenv.io.gains import read_gains
from cfenv.io.tables import Row, Table, heading
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.drawing import draw_networks
from cfenv.radio.network import Network
from cfenv.radio.scenario import Scenario, generator

_SPELLINGS = {
    "type": ("type", "kind", "role", "node"),
    "x": ("x", "xm"),
    "y": ("y", "ym"),
    "pilots": ("pilot", "pilots"),
    "max_power": ("maxpower", "maxpowerw", "power", "powerw"),
    "weights": ("weight", "weights"),
}
_PER_UE = ("pilots", "max_power", "weights")


def network_from_table(
    path: Path, noise: float | None, layout: str | None, seed: Seed, fields: dict[str, Any]
) -> Network:
    """A network from positions, a list of gains, or a grid of gains; `noise` is in watts."""
    table = Table(path)
    positions = gains = None
    if found := table.under_header(_SPELLINGS, {"type", "x", "y"}):
        positions, num_aps, per_ue = _read_positions(table, *found)
        # Real sites do not wrap around.
        fields = {"wrap_around": False, **per_ue, **fields}
        if noise is not None:
            density = 10 * math.log10(noise) + 30
            fields |= {"noise_density_dbm": density, "bandwidth": 1, "noise_figure_db": 0}
        sizes = {"num_aps": num_aps, "num_ues": len(positions) - num_aps}
    else:
        gains = 10 ** (read_gains(table, layout).clip(max=400) / 10) / (noise or 1)
        sizes = {"num_aps": gains.shape[0], "num_ues": gains.shape[1]}

    own = {name: fields[name] for name in ("pilots", "pilot_precoders") if name in fields}
    if "pilots" in own:
        sizes["num_pilots"] = len(np.unique(own["pilots"]))
    drawn: dict[str, Any] = {name: fields[name] for name in fields.keys() - own.keys()} | sizes
    scenario = Scenario(**drawn)
    batch = NetworkBatch(1, scenario.shape, scenario.features)
    known = {"positions": positions} if gains is None else {"gains": gains}
    leading = {name: np.ascontiguousarray(values)[None] for name, values in known.items()}
    draw_networks(scenario, [generator(seed)], batch, np.arange(1), backend="compiled", **leading)
    if positions is None:
        batch.positions[:] = np.nan
    return batch[0].replace(**own) if own else batch[0]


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
