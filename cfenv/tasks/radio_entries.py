"""The entries of the observation that describe the network, each with its way there and back."""

import math
from typing import Any

import numpy as np

from cfenv.channels import limits
from cfenv.formulas.algebra import adjoint, library, to_real, trace
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array, Tensor
from cfenv.tasks.entries import ObservationEntry, View
from cfenv.tasks.task import Task

Known = dict[str, Any]

# Gains and powers appear in dB over this, which gives drawn gains a spread near 1.
DECIBEL_SCALE = 20.0
GAIN_BOUND = limits.MAX_GAIN_DB / DECIBEL_SCALE
ESTIMATE_BOUND = 8.0
_LEAST_GAIN = 10 ** (-limits.MAX_GAIN_DB / 10)


def is_compact(task: Task) -> bool:
    """Whether the observation sums the links up, and so cannot rebuild the problem."""
    return task.observation.endswith("compact")


def from_decibels(scaled: Tensor) -> Tensor:
    """A gain or a power from its entry in the observation."""
    return 10 ** (scaled * (DECIBEL_SCALE / 10))


def to_decibels(values: Tensor) -> Tensor:
    """A gain or a power as its entry in the observation."""
    return library(values).log10(values) * (10 / DECIBEL_SCALE)


def _is_full(task: Task) -> bool:
    return not is_compact(task)


def _sees_a_block(task: Task) -> bool:
    return task.receiver.sees_a_block


def _complex(pairs: Array) -> Array:
    return pairs.view(complex)[..., 0]


def _in_own_scale(view: View, channels: Array) -> Array:
    return channels.view(float) / (view.traces.clip(min=1e-300) ** 0.5)[..., None, None]


def _write_gain(view: View) -> Array:
    _, _, ap_antennas, ue_antennas = view.episodes.task.shape
    return to_decibels((view.traces / (ap_antennas * ue_antennas)).clip(min=_LEAST_GAIN))


def _write_correlation(view: View) -> Array:
    if "correlation" not in view.out:
        return _at_unit_trace(to_real(view.field("correlation")))
    _ = view.scattered_traces
    return view.out["correlation"]


def _read_correlation(values: Array, known: Known) -> Known:
    size = values.shape[-1]
    traces = size * known["gains"]
    scattered = (traces * known.get("scattered_share", 1)).ravel()
    restore = form_of("observation", known["backend"]).restore
    correlation = restore(values.reshape(-1, size, size), scattered).reshape(values.shape)
    return {"correlation": correlation, "traces": traces}


def _write_pilots(view: View) -> Array:
    groups = view.field("groups")
    return groups[:, :, None] == groups[:, None]


def _write_pilot_index(view: View) -> Array:
    return view.field("groups")[..., None] == np.arange(view.episodes.task.pilot_count)


def _read_pilots(values: Array, known: Known) -> Known:
    first_partners = values.argmax(-1)
    groups = np.cumsum(first_partners == np.arange(len(values)))[first_partners] - 1
    if (values != (groups[:, None] == groups)).any() or groups.min() < 0:
        raise ValueError(
            "observation['pilots'] is not a table of 0 and 1 that says who shares a pilot: give "
            "the observation as the environment does, before any scaling or noise"
        )
    return {"pilots": groups, "groups": groups}


def _write_pilot_precoders(view: View) -> Array:
    amplitude = (view.field("max_power") ** 0.5)[..., None, None]
    return (view.field("pilot_precoders").view(float) / amplitude).clip(-1, 1)


def _read_pilot_precoders(values: Array, known: Known) -> Known:
    return {"pilot_precoders": _complex(values) * np.sqrt(known["max_power"])[:, None, None]}


def _read_overhead(values: Array, known: Known) -> Known:
    pilot_length = (int(known["groups"].max()) + 1) * known["pilot_precoders"].shape[-1]
    return {"coherence_length": pilot_length / float(values[0]) if values[0] else math.inf}


def _write_estimates(view: View) -> Array:
    estimates = _in_own_scale(view, view.estimates)
    return estimates.clip(-ESTIMATE_BOUND, ESTIMATE_BOUND)


def _read_estimates(values: Array, known: Known) -> Known:
    return {"estimates": _complex(values) * np.sqrt(known["traces"])[..., None, None]}


def _has_line_of_sight(task: Task) -> bool:
    return "line_of_sight" in task.features


def _write_line_of_sight(view: View) -> Array:
    return _in_own_scale(view, view.field("line_of_sight")).clip(-1, 1)


def _read_line_of_sight(values: Array, known: Known) -> Known:
    return {"line_of_sight": _complex(values) * np.sqrt(known["traces"])[..., None, None]}


def _ap_shares(view: View) -> Array:
    """1 over what each AP hears, (R, M, 1), which keeps one near AP from hiding the others.

    A UE that decides alone cannot know that. It takes 1 over each own link's amplitude, (R, M, K).
    """
    task = view.episodes.task
    if task.knowledge.is_local:
        return view.traces.clip(min=_LEAST_GAIN) ** -0.5
    heard = view.traces @ view.field("max_power")[..., None]
    return 1 / (1 + heard / (task.ap_antennas * task.ue_antennas))


def _at_unit_trace(matrices: Array) -> Array:
    return matrices / trace(matrices).clip(min=1e-300)[..., None, None]


def _over_aps(view: View, matrices: Array) -> Array:
    """Each UE's Σ_m X_m / load_m at unit trace, for its links' `matrices`, (R, M, K, N, N)."""
    shares = np.broadcast_to(_ap_shares(view), matrices.shape[:3])
    return _at_unit_trace(np.einsum("bmk,bmkac->bkac", shares, matrices))


def _write_transmit_correlation(view: View) -> Array:
    return _over_aps(view, view.transmit_correlations)


def _write_estimate_correlation(view: View) -> Array:
    return _over_aps(view, to_real(adjoint(estimates := view.estimates) @ estimates))


# They are read in this order.
RADIO_ENTRIES = (
    ObservationEntry(
        "gain",
        "MK",
        _write_gain,
        (-GAIN_BOUND, GAIN_BOUND),
        read=lambda values, _: {"gains": from_decibels(values)},
        lasts=True,
    ),
    ObservationEntry("pilots", "KK", _write_pilots, (0, 1), read=_read_pilots, lasts=True),
    ObservationEntry(
        "pilot_index",
        lambda task: (task.num_ues, task.pilot_count),
        _write_pilot_index,
        (0, 1),
        lambda task: task.chooses("pilots"),
        lambda values, _: dict.fromkeys(("pilots", "groups"), values.argmax(-1)),
        lasts=True,
    ),
    ObservationEntry(
        "power",
        "K",
        lambda view: to_decibels(view.field("max_power")),
        (-5, 5),
        read=lambda values, _: {"max_power": from_decibels(values)},
        lasts=True,
    ),
    ObservationEntry(
        "weights",
        "K",
        lambda view: np.log1p(view.field("weights")) / math.log(2),
        (0, math.ceil(math.log2(1 + limits.MAX_WEIGHT))),
        read=lambda values, _: {"weights": np.expm1(values * math.log(2))},
        lasts=True,
    ),
    ObservationEntry(
        "serving",
        "MK",
        lambda view: view.field("serving"),
        (0, 1),
        lambda task: "clusters" in task.features,
        lambda values, _: {"serving": values > 0.5},
        lasts=True,
        shows="clusters",
    ),
    ObservationEntry(
        "scattered_share",
        "MK",
        lambda view: view.scattered_traces / view.traces.clip(min=1e-300),
        (0, 1),
        _has_line_of_sight,
        lambda values, _: {"scattered_share": values},
        lasts=True,
        shows="a line of sight",
    ),
    ObservationEntry(
        "correlation",
        "MKDD",
        _write_correlation,
        present=_is_full,
        read=_read_correlation,
        lasts=True,
    ),
    ObservationEntry(
        "line_of_sight",
        "MKLN2",
        _write_line_of_sight,
        present=lambda task: _is_full(task) and _has_line_of_sight(task),
        read=_read_line_of_sight,
        lasts=True,
    ),
    ObservationEntry(
        "pilot_precoders",
        "KNN2",
        _write_pilot_precoders,
        present=_is_full,
        read=_read_pilot_precoders,
        lasts=True,
    ),
    ObservationEntry(
        "pilot_overhead",
        "1",
        lambda view: 1 - view.field("data_fraction"),
        (0, 1),
        _is_full,
        _read_overhead,
        lasts=True,
    ),
    ObservationEntry(
        "estimates",
        "MKLN2",
        _write_estimates,
        (-ESTIMATE_BOUND, ESTIMATE_BOUND),
        lambda task: _is_full(task) and _sees_a_block(task),
        _read_estimates,
        shows="a receiver that sees one block",
    ),
    ObservationEntry(
        "transmit_correlation", "KNN", _write_transmit_correlation, present=is_compact, lasts=True
    ),
    ObservationEntry(
        "estimate_correlation",
        "KNN",
        _write_estimate_correlation,
        present=lambda task: is_compact(task) and _sees_a_block(task),
        shows="a receiver that sees one block",
    ),
)
