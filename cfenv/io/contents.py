"""What a file holds, in our names and units, and the networks that are made of it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cfenv.channels.base import NOISE_FIELDS, PATH_LOSS_FIELDS
from cfenv.channels.batch import NetworkBatch
from cfenv.channels.clusters import quietest_pilots
from cfenv.channels.drawing import draw_networks
from cfenv.channels.network import ARGUMENTS, Network
from cfenv.channels.scenario import Scenario, generator
from cfenv.io.options import Request
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array, Seed
from cfenv.support.validation import unknown

EVERY_AP_SERVES = "every AP serves every UE"
_DEFAULTS = {
    ("max_power", "power_range"): "a power limit of 0.2 W",
    ("weights", "weight_range"): "equal priorities",
    ("coherence_length",): "coherence blocks of 200 symbols",
}


def as_ratios(values: Array, unit: str) -> Array:
    """Gains that are "db", "linear" or "loss-db", as new linear ones."""
    if unit == "linear":
        return np.array(values, float, order="C")
    return 10 ** ((values.astype(float) * (-1 if unit == "loss-db" else 1)).clip(max=400) / 10)


@dataclass(frozen=True)
class ByDrop:
    """A field of many drops as the file has it. A drop is converted when it is asked for.

    Its `form` is a unit of gains, or "paths" for channels (drops, S, P, M, K, L, N).
    """

    values: Array
    form: str

    def __getitem__(self, drop: int) -> Array:
        own = self.values[drop]
        if self.form != "paths":
            return as_ratios(own, self.form)
        # These samples' mean of h hᴴ is the sum over the paths.
        return own.reshape(-1, *own.shape[2:]) * own.shape[1] ** 0.5


@dataclass
class Contents:
    """The fields of `count` drops.

    Each field is an argument of `Network` or `Scenario`, or one of "channels", (S, M, K, L, N),
    "gains", linear (M, K), and "ap_sites" and "ue_sites", (count, 2) or with heights (count, 3).
    Those in `by_drop` have a leading axis over the drops. None is yet divided by `noise_dbm`.
    """

    count: int = 1
    shared: dict[str, Any] = field(default_factory=dict)
    by_drop: dict[str, Any] = field(default_factory=dict)
    noise_dbm: float | None = None
    # Whether `noise_dbm` only converts gains for each milliwatt into gains for each watt.
    noise_is_a_unit: bool = False

    def __contains__(self, name: str) -> bool:
        return name in self.shared or name in self.by_drop

    def add(self, name: str, values: Array) -> None:
        """Add a field with a leading axis over the drops, of length 1 if they share it."""
        if len(values) not in (1, self.count):
            raise ValueError(f"{name} and the rest differ in their drops: give all for each drop")
        if len(values) > 1:
            self.by_drop[name] = values
        else:
            self.shared[name] = values[0] if values.ndim > 1 else values.item()

    def fields(self, drop: int) -> dict[str, Any]:
        """One drop's fields."""
        return self.shared | {name: values[drop] for name, values in self.by_drop.items()}

    @property
    def is_drawn(self) -> bool:
        """Whether it gives only gains or positions, so that the model draws the rest."""
        return "correlation" not in self and "channels" not in self


def build_network(contents: Contents, drop: int, request: Request, seed: Seed) -> Network:
    """One drop as a network. The fields of the request replace the file's."""
    fields = contents.fields(drop) | request.fields
    noise = 1.0 if contents.noise_dbm is None else 10 ** (contents.noise_dbm / 10 - 3)
    if fields.get("line_of_sight") is not None and "line_of_sight" in contents:
        fields["line_of_sight"] = fields["line_of_sight"] / math.sqrt(noise)
    sites = {end: fields.pop(f"{end}_sites") for end in ("ap", "ue") if f"{end}_sites" in fields}
    fields = {f"{end}_positions": each[:, :2] for end, each in sites.items()} | fields
    if "correlation" in fields or "channels" in fields:
        return _from_statistics(fields, noise)
    known = {"gains": fields.pop("gains") / noise} if "gains" in fields else {}
    if len(sites) == 2:
        known["positions"] = np.concatenate([each[:, :2] for each in sites.values()])
        fields = {"wrap_around": False, **fields}  # Real sites do not wrap around.
        del fields["ap_positions"], fields["ue_positions"]
        if sites["ap"].shape[1] == sites["ue"].shape[1] == 3 and "height_difference" not in fields:
            known["heights"] = sites["ap"][:, 2:] - sites["ue"][:, 2]
    if contents.noise_dbm is not None and "gains" not in known:
        fields |= {"noise_density_dbm": contents.noise_dbm, "bandwidth": 1, "noise_figure_db": 0}
    aps, ues = known["gains"].shape if "gains" in known else map(len, sites.values())
    return _drawn(fields | {"num_aps": aps, "num_ues": ues}, known, request, seed)


def _from_statistics(fields: dict[str, Any], noise: float) -> Network:
    for name in fields.keys() - {*ARGUMENTS, "channels", "ue_antennas", "num_pilots", "pilot_rule"}:
        raise unknown("argument", name, (*ARGUMENTS, "ue_antennas"))
    arguments = {name: fields[name] for name in ARGUMENTS if name in fields}
    if "channels" in fields:
        network = Network.from_samples(fields["channels"] / math.sqrt(noise), **arguments)
    else:
        network = Network(**arguments | {"correlation": fields["correlation"] / noise})
    if (antennas := fields.get("ue_antennas", network.ue_antennas)) != network.ue_antennas:
        raise ValueError(
            f"ue_antennas is {antennas}, but the file has {network.ue_antennas}: leave it out"
        )
    if "pilots" in fields or not fields.keys() & {"num_pilots", "pilot_rule"}:
        return network
    sizes = {"num_ues": network.num_ues, "num_pilots": fields.get("num_pilots")}
    count = Scenario(ue_antennas=1, coherence_length=math.inf, **sizes).pilot_count
    if fields.get("pilot_rule") == "textbook":
        return network.replace(pilots=quietest_pilots(network.gains, count))
    pilots = form_of("drawing").assign_pilots(network.gains[None], network.max_power[None], count)
    return network.replace(pilots=pilots[0])


def _drawn(
    fields: dict[str, Any], known: dict[str, Array], request: Request, seed: Seed
) -> Network:
    """A network with the `known` gains or sites, for which the model draws the rest."""
    undrawn = fields.keys() & ARGUMENTS - Scenario.model_fields.keys()
    afterwards = {name: fields.pop(name) for name in undrawn}
    if afterwards.get("pilots") is not None:
        fields["num_pilots"] = len(np.unique(afterwards["pilots"]))
    scenario = Scenario.inheriting(**fields)
    settled = (*PATH_LOSS_FIELDS, *NOISE_FIELDS) if "gains" in known else ()
    scenario.refuse_unused(request.asked, dict.fromkeys(settled, "the file gives the gains"))
    batch = NetworkBatch(1, scenario.shape, scenario.features)
    leading: dict[str, Any] = {
        name: np.array(values, float, order="C")[None] for name, values in known.items()
    }
    draw_networks(scenario, [generator(seed)], batch, np.arange(1), **leading)
    if "positions" not in known:
        batch.positions[:] = np.nan
    if "pilots" in afterwards and scenario.clusters == "user-centric":
        return batch[0].replace(**{"serving": None, **afterwards}).with_user_centric_clusters()
    return batch[0].replace(**afterwards) if afterwards else batch[0]


def add_textbook_defaults(contents: Contents, request: Request) -> None:
    """Fill in what the textbook's files leave to its scripts."""
    defaults = {"max_power": (0.1, "100 mW"), "ap_antennas": (4, "4 antennas at each AP")}
    for name, (value, words) in defaults.items():
        if name not in contents and name not in request.fields:
            contents.shared[name] = value
            request.report.assumed.append(f"{words}, as in the textbook")
    first, pilots = contents.fields(0), contents.shared.pop("num_pilots", 0)
    links = first.get("correlation", first.get("gains"))
    if "pilots" in first:
        in_use = len(np.unique(first["pilots"]))
    else:
        in_use = pilots if links is None else links.shape[1]
        contents.shared |= {"pilot_rule": "textbook"} | (
            {"num_pilots": min(pilots, in_use)} if pilots else {}
        )
    if in_use < pilots:
        request.report.warnings.append(
            f"tau_p is {pilots}, but only {in_use} pilots are in use. We spend symbols on those "
            "alone, so the SE will differ a little from the textbook's"
        )


def note_assumptions(contents: Contents, network: Network, request: Request) -> None:
    """Account what stood in for whatever the file and the request left open."""
    given, report = contents.fields(0) | request.fields, request.report
    has_links, assumed = "gains" in given or not contents.is_drawn, report.assumed
    if contents.noise_dbm is None and has_links:
        assumed.append("the gains are already divided by the noise power in watts")
    elif contents.noise_dbm is not None and not contents.noise_is_a_unit:
        report.read.append(f"a noise power of {contents.noise_dbm:g} dBm")
    if not has_links:
        assumed.append(
            f"the model's path loss, noise and shadowing, drawn from seed {request.seed}"
        )
    if contents.is_drawn:
        fading = given.get("fading", Scenario.model_fields["fading"].default)
        assumed.append(f"{fading} fading, drawn from seed {request.seed}")
        for name in sorted({"ap_antennas", "ue_antennas"} - given.keys()):
            assumed.append(f"{getattr(network, name)} antennas at each {name[:2].upper()}")
    elif "channels" in given:
        assumed.append("Rayleigh fading with the correlation of the samples")
        if (samples := len(given["channels"])) < (size := network.correlation.shape[-1]):
            report.warnings.append(
                f"{samples} samples cannot show a link's correlation, which has {size} directions: "
                "give many more"
            )
    if "pilots" not in given:
        assumed.append(f"{network.num_pilots} pilots, assigned by the gains")
    assumed += [words for names, words in _DEFAULTS.items() if not given.keys() & names]
    if network.serving is None:
        assumed.append(EVERY_AP_SERVES)
    report.read += [f"from the options: {name}" for name in request.fields]
