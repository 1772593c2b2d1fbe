"""One network: everything about the radio links that stays fixed during a drop."""

import math
from collections.abc import Mapping
from functools import cache
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels import limits
from cfenv.channels.clusters import user_centric
from cfenv.channels.correlation import (
    SINGLE_PRECISION,
    checked_correlation,
    remove_false_directions,
)
from cfenv.channels.fields import FIELDS, OPTIONAL_FIELDS, Shape
from cfenv.formulas.algebra import adjoint, squared_norm, trace
from cfenv.formulas.links import steady_correlation
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array, Tensor
from cfenv.support.validation import check_memory, check_shapes, finite_array, unknown, whole_number

# Precoders that went through single precision may exceed the limit by this share.
POWER_ROUNDING = 1e-5

ARGUMENTS = tuple(FIELDS)
_NO_CHOICES: Mapping[str, Tensor] = MappingProxyType({})


class Network:
    """M access points (APs) of L antennas that serve K users (UEs) of N antennas.

    Every argument is readable as an attribute. Treat a network as immutable, and use `replace`.

    Args:
        correlation: E{h hᴴ}, divided by the noise power, (M, K, NL, NL). h stacks the columns
            of the L×N channel: entry n·L + l joins UE antenna n to AP antenna l.
        ap_antennas: L.
        pilots: each UE's pilot index, (K,); equal indices share a pilot. By default ⌈K/2⌉
            pilots are assigned.
        max_power: the power limit in watts, a scalar or (K,).
        weights: the priorities in the weighted sum SE, a scalar or (K,); 1 by default.
        coherence_length: symbols in a coherence block; `math.inf` makes pilots free.
        pilot_precoders: (K, N, N); by default no precoding at full power.
        ap_positions, ue_positions: (M, 2) and (K, 2) in metres, only for rendering.
        serving: (M, K), true where AP m takes part in decoding UE k; by default everywhere.
        line_of_sight: each link's steady part H̄ relative to the noise, (M, K, L, N), whose
            phase is random. `correlation` is then that of the scattered part alone.
    """

    ap_positions: Array | None = None
    ue_positions: Array | None = None
    serving: Array | None = None
    line_of_sight: Array | None = None
    # In a problem under choices: the value of each, by the choice's name.
    choices: Mapping[str, Tensor] = _NO_CHOICES
    # The `correlation` as an observation showed it, if the network is no best guess of the truth.
    shown_correlation: Array | None = None

    def __init__(
        self,
        correlation: ArrayLike,
        ap_antennas: int,
        pilots: ArrayLike | None = None,
        max_power: ArrayLike = 0.2,
        weights: ArrayLike | None = None,
        coherence_length: float = 200,
        pilot_precoders: ArrayLike | None = None,
        ap_positions: ArrayLike | None = None,
        ue_positions: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        line_of_sight: ArrayLike | None = None,
        **misspelt: object,
    ) -> None:
        for name in misspelt:
            raise unknown("argument", name, ARGUMENTS)
        given = np.asarray(correlation)
        self.ap_antennas = whole_number("ap_antennas", ap_antennas, 1)
        _check_layout(given.shape, self.ap_antennas)
        num_aps, num_ues, size, _ = given.shape
        antennas = size // self.ap_antennas
        labels = None if pilots is None else _pilot_indices(pilots, num_ues)
        group_size = 2 if labels is None else int(np.unique_counts(labels).counts.max())
        limits.check_size(num_aps, num_ues, self.ap_antennas, antennas, group_size)

        single = given.dtype in (np.float32, np.complex64)
        self.correlation = checked_correlation(
            finite_array("correlation", given, None, complex), SINGLE_PRECISION * single
        )
        self.serving = self._optional("serving", serving)
        self.line_of_sight = self._optional("line_of_sight", line_of_sight)
        if single or getattr(line_of_sight, "dtype", None) in (np.float32, np.complex64):
            remove_false_directions(self.correlation, self.line_of_sight, antennas)
        self.max_power = _per_ue("max_power", max_power, num_ues, *limits.POWER_RANGE)
        self.weights = _per_ue(
            "weights", 1 if weights is None else weights, num_ues, 0, limits.MAX_WEIGHT
        )
        check_gains(self.gains, self.max_power)
        if labels is None:
            labels = form_of("drawing").assign_pilots(
                self.gains[None], self.max_power[None], (num_ues + 1) // 2
            )[0]
        self.pilots = labels
        self.groups = np.unique_inverse(labels).inverse_indices
        self.coherence_length = _coherence_length(coherence_length)
        limits.check_overhead(self.num_pilots, antennas, self.coherence_length)
        self.pilot_precoders = (
            self.no_precoding()
            if pilot_precoders is None
            else self.feasible("pilot_precoders", pilot_precoders).copy()
        )
        self.ap_positions = self._optional("ap_positions", ap_positions)
        self.ue_positions = self._optional("ue_positions", ue_positions)

    def _optional(self, name: str, value: ArrayLike | None) -> Array | None:
        return None if value is None else _field(name, value, self.shape)

    @classmethod
    def from_samples(cls, channels: ArrayLike, **arguments: Any) -> Self:
        """The network whose correlation is the mean of h hᴴ over samples of the channels.

        Args:
            channels: complex (S, M, K, L, N), divided by the noise's amplitude. The samples may be
                over time or frequency; give many more than N·L.
            **arguments: any other arguments of `Network`.
        """
        shape = np.shape(channels)
        if len(shape) != 5 or 0 in shape:
            raise ValueError(f"channels has shape {shape}: give shape (S, M, K, L, N)")
        count, num_aps, num_ues, rows, antennas = shape
        if arguments.setdefault("ap_antennas", rows) != rows:
            raise ValueError(
                f"ap_antennas is {arguments['ap_antennas']}, but channels has {rows}: leave it out"
            )
        limits.check_size(num_aps, num_ues, rows, antennas, 2)
        check_memory(f"channels, of shape {shape},", 48 * math.prod(shape), "give fewer samples")
        samples = finite_array("channels", channels, None, complex)
        columns = samples.transpose(1, 2, 4, 3, 0).reshape(num_aps, num_ues, -1, count)
        return cls(columns @ adjoint(columns) / count, **arguments)

    @classmethod
    def unchecked(cls, **attributes: object) -> Self:
        """A network from attributes known to be valid: the arguments, and `groups`."""
        network = object.__new__(cls)
        network.__dict__.update(attributes)
        return network

    def changed(self, **fields: object) -> Self:
        """A copy with other values for some attributes. It checks nothing, so it takes tensors."""
        return self.unchecked(**vars(self) | fields)

    def check_shapes(self) -> None:
        """Refuse a network whose arrays no longer fit together, as after assigning to one."""
        _check_layout(self.correlation.shape, self.ap_antennas)
        check_shapes(
            {
                name: (value, shape)
                for name, shape in _array_shapes(self.shape)
                if (value := getattr(self, name)) is not None
            }
        )
        groups = self.groups.tolist()
        if not 0 <= min(groups) <= max(groups) < len(groups):
            raise ValueError(f"groups is {groups}: set the pilots with network.replace(pilots=...)")

    def replace(self, **changes: Any) -> "Network":
        """A validated copy with some arguments changed.

        Default pilot precoders follow a change of `max_power`.
        """
        if changes.keys() == {"pilot_precoders"} and changes["pilot_precoders"] is not None:
            precoders = self.feasible("pilot_precoders", changes["pilot_precoders"]).copy()
            return self.changed(pilot_precoders=precoders)
        arguments = {name: getattr(self, name) for name in ARGUMENTS}
        if np.array_equal(self.pilot_precoders, self.no_precoding()):
            arguments["pilot_precoders"] = None
        network = Network(**{**arguments, **changes})
        if self.has_unused_pilots and "pilots" not in changes:
            return network.with_choices(pilots=self.pilots, num_pilots=self.num_pilots)
        return network

    def with_choices(
        self,
        serving: ArrayLike | None = None,
        pilots: ArrayLike | None = None,
        num_pilots: int | None = None,
    ) -> "Network":
        """The network under a decision's choices. A pilot that no UE takes still takes its time.

        Args:
            serving: (M, K), true where AP m takes part in decoding UE k.
            pilots: each UE's pilot, (K,), counted from 0.
            num_pilots: how many pilots there are to choose from; the network's number by default.
        """
        changes, count = {}, num_pilots or self.num_pilots
        if serving is not None:
            changes["serving"] = checked_choice("serving", serving, self.shape, count)
        if pilots is not None:
            limits.check_overhead(count, self.ue_antennas, self.coherence_length)
            chosen = checked_choice("pilots", pilots, self.shape, min(count, self.num_ues))
            limits.check_size(*self.shape, int(np.bincount(chosen).max()))
            changes |= {"pilots": chosen, "groups": groups_of(chosen, count)}
        return self.changed(**changes)

    @property
    def is_as_shown(self) -> bool:
        """Whether it is a raw measurement, whose best guess an action would refer to."""
        return self.shown_correlation is not None and self.shown_correlation is self.correlation

    @property
    def has_unused_pilots(self) -> bool:
        """Whether `with_choices` has left a pilot to nobody."""
        return len(set(self.groups.tolist())) < self.num_pilots

    @property
    def num_aps(self) -> int:
        """The number of access points, M."""
        return self.correlation.shape[0]

    @property
    def num_ues(self) -> int:
        """The number of users, K."""
        return self.correlation.shape[1]

    @property
    def ue_antennas(self) -> int:
        """The number of antennas at each user, N."""
        return self.correlation.shape[2] // self.ap_antennas

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The numbers of APs, UEs, AP antennas and UE antennas: M, K, L, N."""
        return self.num_aps, self.num_ues, self.ap_antennas, self.ue_antennas

    @property
    def num_pilots(self) -> int:
        """How many pilots there are; `groups` numbers them from 0."""
        return int(self.groups.max()) + 1

    @property
    def pilot_length(self) -> int:
        """τ_p, the symbols of a coherence block that go to pilots."""
        return self.num_pilots * self.ue_antennas

    @property
    def data_fraction(self) -> float:
        """1 − τ_p / τ_c, the share of a coherence block that carries data."""
        return 1 - self.pilot_length / self.coherence_length

    @property
    def gains(self) -> Array:
        """Each link's whole mean gain for one pair of antennas, relative to the noise, (M, K)."""
        steady = 0 if self.line_of_sight is None else squared_norm(self.line_of_sight)
        return (trace(self.correlation) + steady) / self.correlation.shape[2]

    @property
    def total_correlation(self) -> Array:
        """E{h hᴴ} of the whole channel, (M, K, NL, NL): `correlation` and any line of sight."""
        if self.line_of_sight is None:
            return self.correlation
        return self.correlation + steady_correlation(self.line_of_sight)

    @property
    def features(self) -> frozenset[str]:
        """What a receiver must support to play it: "clusters", "line_of_sight", or nothing."""
        return frozenset(f.feature for f in OPTIONAL_FIELDS if getattr(self, f.name) is not None)

    def with_user_centric_clusters(self) -> "Network":
        """The network with `serving` set by the usual rule, unless it has a mask of its own.

        A UE's strongest AP serves it, and each AP also serves its strongest UE on each pilot.
        """
        if self.serving is not None:
            return self
        return self.changed(serving=user_centric(self.gains, self.groups))

    def no_precoding(self) -> Array:
        """The precoders that spread full power p evenly: √(p / N) · I for each UE, (K, N, N)."""
        return no_precoding(self.max_power, self.ue_antennas)

    def feasible(self, name: str, precoders: ArrayLike) -> Array:
        """`precoders` as complex (K, N, N), or a ValueError if any is past its power limit."""
        return feasible_precoders(name, precoders, self.max_power, self.ue_antennas)

    def __repr__(self) -> str:
        return (
            f"Network(num_aps={self.num_aps}, num_ues={self.num_ues}, "
            f"ap_antennas={self.ap_antennas}, ue_antennas={self.ue_antennas})"
        )


def groups_of(pilots: Array, count: int) -> Array:
    """The `groups`, (..., K), for a choice among `count` pilots.

    The highest group sets the pilots' length, and their order does not matter.
    """
    return np.where(pilots < pilots.max(-1, keepdims=True), pilots, count - 1)


def no_precoding(max_power: Array, antennas: int) -> Array:
    """√(p / N) · I, (..., N, N), for power limits (...)."""
    return np.sqrt(max_power / antennas)[..., None, None] * _identity(antennas)


@cache
def _array_shapes(shape: Shape) -> list[tuple[str, tuple[int, ...]]]:
    names = "max_power", "weights", "pilot_precoders", *(f.name for f in OPTIONAL_FIELDS)
    return [("groups", shape[1:2]), *((name, FIELDS[name].shape(shape)) for name in names)]


@cache
def _identity(size: int) -> Array:
    return np.eye(size, dtype=complex)


def feasible_precoders(name: str, precoders: ArrayLike, max_power: Array, antennas: int) -> Array:
    """`precoders` as complex (K, N, N), or a ValueError if any is past its limit, (K,)."""
    matrices = finite_array(name, precoders, (len(max_power), antennas, antennas), complex)
    power = squared_norm(matrices)
    excess = power > max_power * (1 + POWER_ROUNDING)
    if excess.any():
        k = int(excess.argmax())
        raise ValueError(
            f"{name}[{k}] has power {power[k]:.6g} W, past max_power {max_power[k]:.6g} W: "
            "scale it down"
        )
    return matrices


def checked_choice(name: str, value: Any, shape: Shape, num_pilots: int) -> Array:
    """The mask "serving", (M, K), or the "pilots", (K,), in a network of this `shape`."""
    if name != "pilots":
        return _field(name, value, shape)
    pilots = _pilot_indices(value, shape[1])
    if pilots.max() >= num_pilots:
        raise ValueError(f"pilots holds {pilots.max()}: give numbers from 0 to {num_pilots - 1}")
    return pilots


def _field(name: str, value: ArrayLike, shape: Shape) -> Array:
    field = FIELDS[name]
    if field.dtype is not bool:
        return finite_array(name, value, field.shape(shape), field.dtype).copy()
    numbers = finite_array(name, value, field.shape(shape), float)
    if (wrong := (numbers != 0) & (numbers != 1)).any():
        raise ValueError(f"{name} holds {numbers[wrong][0]:g}: give true or false, or 1 or 0")
    return numbers == 1


def check_gains(gains: Array, max_power: Array) -> None:
    """Refuse gains (..., M, K) that double precision cannot tell from noiseless."""
    strongest = gains.max(-2)
    ceiling = np.minimum(
        10 ** (limits.MAX_SNR_DB / 10) / max_power, 10 ** (limits.MAX_GAIN_DB / 10)
    )
    if not (strongest <= ceiling).all():
        raise ValueError(
            "the correlation has a gain relative to the noise of "
            f"{10 * np.log10(strongest.max()):.0f} dB, "
            f"past the limit of {limits.MAX_SNR_DB:g} dB of SNR at full power: "
            "check the units and the noise power"
        )


def _check_layout(shape: tuple[int, ...], ap_antennas: int) -> None:
    if len(shape) != 4 or shape[2] != shape[3] or 0 in shape:
        raise ValueError(f"correlation has shape {shape}: give shape (M, K, N·L, N·L)")
    if shape[2] % ap_antennas:
        raise ValueError(
            f"ap_antennas is {ap_antennas}, which does not divide the correlation's shape "
            f"N·L = {shape[2]}: give L"
        )


def _per_ue(name: str, value: ArrayLike, num_ues: int, low: float, high: float) -> Array:
    values = finite_array(name, value, None, float)
    if values.shape not in ((), (num_ues,)):
        raise ValueError(f"{name} has shape {values.shape}: give a scalar or shape ({num_ues},)")
    outside = (values < low) | (values > high)
    if outside.any():
        raise ValueError(f"{name} holds {values[outside][0]:g}: keep it in [{low:g}, {high:g}]")
    return np.broadcast_to(values, num_ues).copy()


def _pilot_indices(pilots: ArrayLike, num_ues: int) -> Array:
    is_usual = type(pilots) is np.ndarray and (pilots.dtype, pilots.shape) == (np.int64, (num_ues,))
    if is_usual and min(listed := np.asarray(pilots).tolist()) >= 0 and max(listed) <= 2**53:
        return np.array(pilots)  # A search comes here for each move.
    values = finite_array("pilots", pilots, (num_ues,), float)
    wrong = (values < 0) | (values % 1 != 0) | (values > 2**53)
    if wrong.any():
        raise ValueError(f"pilots holds {values[wrong][0]:g}: give whole numbers from 0")
    return values.astype(np.int64)


def _coherence_length(value: Any) -> float:
    if np.ndim(value) == 0 and value == math.inf:
        return math.inf
    length = float(finite_array("coherence_length", value, (), float))
    return int(length) if length.is_integer() else length
