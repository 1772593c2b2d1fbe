"""What a file holds, in our names and units, and the networks that are made of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cfenv.channels.base import NOISE_FIELDS, PATH_LOSS_FIELDS
from cfenv.channels.batch import NetworkBatch
from cfenv.channels.clusters import quietest_pilots
from cfenv.channels.drawing import draw_networks
from cfenv.channels.network import ARGUMENTS, Network
from cfenv.channels.scenario import Scenario, generator
from cfenv.io.request import Request
from cfenv.io.units import as_ratios
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array, Seed
from cfenv.support.validation import unknown

EVERY_AP_SERVES = "every AP serves every UE"

# A scenario cannot draw these, so they are set on the network afterwards.
_SET_AFTERWARDS = (
    "pilots",
    "pilot_precoders",
    "serving",
    "line_of_sight",
    "ap_positions",
    "ue_positions",
)
_DEFAULTS = {
    "max_power": "a power limit of 0.2 W",
    "weights": "equal priorities",
    "coherence_length": "coherence blocks of 200 symbols",
}
# Sites that all lie within this many metres were probably given in kilometres or degrees.
_IMPLAUSIBLE_EXTENT = 3.0


@dataclass(frozen=True)
class ByDrop:
    """A field of many drops as the file has it. A drop is converted when it is asked for.

    Its `form` is a unit of gains, or "paths" for channels (drops, S, P, M, K, L, N).
    """

    values: Array
    form: str

    def __len__(self) -> int:
        return len(self.values)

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

    def fields(self, drop: int) -> dict[str, Any]:
        """One drop's fields."""
        return self.shared | {name: values[drop] for name, values in self.by_drop.items()}


def build_network(contents: Contents, drop: int, request: Request) -> Network:
    """One drop as a network. The fields of the request replace the file's."""
    fields = contents.fields(drop) | request.fields
    noise = 1.0 if contents.noise_dbm is None else 10 ** (contents.noise_dbm / 10 - 3)
    if fields.get("line_of_sight") is not None and "line_of_sight" in contents:
        fields["line_of_sight"] = fields["line_of_sight"] / math.sqrt(noise)
    if "correlation" in fields or "channels" in fields:
        return _from_statistics(fields, noise)
    seed: Seed = request.seed
    if drop and isinstance(seed, int | np.integer):
        seed = np.random.default_rng([seed, drop])
    return _drawn(fields, contents.noise_dbm, seed, request.asked)


def note_assumptions(contents: Contents, network: Network, request: Request) -> None:
    """Account what stood in for whatever the file and the request left open."""
    given, report = contents.fields(0) | request.fields, request.report
    if contents.noise_dbm is None and given.keys() & {"correlation", "channels", "gains"}:
        report.assumed.append("the gains are already divided by the noise power in watts")
    elif contents.noise_dbm is not None and not contents.noise_is_a_unit:
        report.read.append(f"a noise power of {contents.noise_dbm:g} dBm")
    if "channels" in given:
        report.assumed.append("Rayleigh fading with the correlation of the samples")
        if len(given["channels"]) < network.correlation.shape[-1]:
            report.warnings.append(
                f"{len(given['channels'])} samples cannot show a link's correlation, which has "
                f"{network.correlation.shape[-1]} directions: give many more"
            )
    elif "correlation" not in given:
        _note_drawing(given, network, request)
    if "pilots" not in given:
        report.assumed.append(f"{network.num_pilots} pilots, assigned by the gains")
    ranges = {"max_power": "power_range", "weights": "weight_range"}
    report.assumed += [
        words for name, words in _DEFAULTS.items() if not given.keys() & {name, ranges.get(name)}
    ]
    if network.serving is None:
        report.assumed.append(EVERY_AP_SERVES)
    report.read += [f"from the options: {name}" for name in request.fields]


def _note_drawing(given: dict[str, Any], network: Network, request: Request) -> None:
    report, fading = request.report, given.get("fading", Scenario.model_fields["fading"].default)
    if "gains" not in given:
        report.assumed.append(
            f"the model's path loss, noise and shadowing, drawn from seed {request.seed}"
        )
        sites = np.concatenate([given["ap_sites"][:, :2], given["ue_sites"][:, :2]])
        if 0 < (extent := np.ptp(sites, axis=0).max()) < _IMPLAUSIBLE_EXTENT:
            report.warnings.append(
                f"all sites lie within {extent:.2g} m: if those are kilometres or degrees, "
                "give a table with the headings x (km) and y (km), or latitude and longitude"
            )
    report.assumed.append(f"{fading} fading, drawn from seed {request.seed}")
    for name, site in (("ap_antennas", "AP"), ("ue_antennas", "UE")):
        if name not in given:
            report.assumed.append(f"{getattr(network, name)} antennas at each {site}")


def _from_statistics(fields: dict[str, Any], noise: float) -> Network:
    for name in fields.keys() - {
        *ARGUMENTS,
        "channels",
        "ue_antennas",
        "ap_sites",
        "ue_sites",
        "num_pilots",
        "pilot_rule",
    }:
        raise unknown("argument", name, (*ARGUMENTS, "ue_antennas"))
    arguments: dict[str, Any] = _shown_sites(fields) | {
        name: fields[name] for name in ARGUMENTS if name in fields
    }
    if "channels" in fields:
        network = Network.from_samples(fields["channels"] / math.sqrt(noise), **arguments)
    else:
        network = Network(**arguments | {"correlation": fields["correlation"] / noise})
    if fields.get("ue_antennas", network.ue_antennas) != network.ue_antennas:
        raise ValueError(
            f"ue_antennas is {fields['ue_antennas']}, but the file has {network.ue_antennas}: "
            "leave it out"
        )
    if "pilots" not in fields and fields.keys() & {"num_pilots", "pilot_rule"}:
        count = Scenario(
            num_ues=network.num_ues,
            ue_antennas=1,
            coherence_length=math.inf,
            num_pilots=fields.get("num_pilots"),
        ).pilot_count
        if fields.get("pilot_rule") == "textbook":
            return network.replace(pilots=quietest_pilots(network.gains, count))
        return network.replace(
            pilots=form_of("drawing").assign_pilots(
                network.gains[None], network.max_power[None], count
            )[0]
        )
    return network


def _shown_sites(fields: dict[str, Any]) -> dict[str, Array]:
    return {
        f"{end}_positions": fields[f"{end}_sites"][:, :2]
        for end in ("ap", "ue")
        if f"{end}_sites" in fields
    }


def _drawn(
    fields: dict[str, Any], noise_dbm: float | None, seed: Seed, asked: Iterable[str]
) -> Network:
    """A network with the given gains or sites, for which the model draws the rest."""
    afterwards = _shown_sites(fields) | {
        name: fields.pop(name) for name in _SET_AFTERWARDS if name in fields
    }
    aps, ues, known = fields.pop("ap_sites", None), fields.pop("ue_sites", None), {}
    if "gains" in fields:
        known["gains"] = fields.pop("gains") / (
            1 if noise_dbm is None else 10 ** (noise_dbm / 10 - 3)
        )
        num_aps, num_ues = known["gains"].shape
    else:
        num_aps, num_ues = len(aps), len(ues)
    if aps is not None and ues is not None:
        known["positions"] = np.concatenate([aps[:, :2], ues[:, :2]])
        fields = {"wrap_around": False, **fields}  # Real sites do not wrap around.
        if aps.shape[1] == ues.shape[1] == 3 and "height_difference" not in fields:
            known["heights"] = aps[:, 2:] - ues[:, 2]
    if noise_dbm is not None and "gains" not in known:
        fields |= {"noise_density_dbm": noise_dbm, "bandwidth": 1, "noise_figure_db": 0}
    if afterwards.get("pilots") is not None:
        fields["num_pilots"] = len(np.unique(afterwards["pilots"]))
    scenario = Scenario.inheriting(**fields | {"num_aps": num_aps, "num_ues": num_ues})
    settled = (*PATH_LOSS_FIELDS, *NOISE_FIELDS) if "gains" in known else ()
    scenario.refuse_unused(asked, dict.fromkeys(settled, "the file gives the gains"))
    batch = NetworkBatch(1, scenario.shape, scenario.features)
    leading: dict[str, Any] = {
        name: np.array(values, float, order="C")[None] for name, values in known.items()
    }
    draw_networks(scenario, [generator(seed)], batch, np.arange(1), **leading)
    if "positions" not in known:
        batch.positions[:] = np.nan
    else:
        afterwards = {name: v for name, v in afterwards.items() if not name.endswith("positions")}
    if "pilots" in afterwards and scenario.clusters == "user-centric":
        return batch[0].replace(**{"serving": None, **afterwards}).with_user_centric_clusters()
    return batch[0].replace(**afterwards) if afterwards else batch[0]
