"""A distribution over networks. The defaults are those of Wang et al. (2023)."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from cfenv.channels import limits
from cfenv.channels.base import RICIAN_FIELDS, SHADOWING_FIELDS, ChannelModel
from cfenv.channels.batch import NetworkBatch
from cfenv.channels.cities import RayTraced
from cfenv.channels.drawing import draw_networks
from cfenv.channels.models import Weichselberger
from cfenv.channels.network import Network
from cfenv.formulas.drawing import Propagation
from cfenv.support.arrays import Seed
from cfenv.support.parts import Part
from cfenv.support.registry import held
from cfenv.support.validation import (
    Count,
    NonNegative,
    Positive,
    Real,
    Settings,
    Share,
    finite_array,
    whole_number,
)

Power = Annotated[Real, Field(ge=limits.POWER_RANGE[0], le=limits.POWER_RANGE[1])]
Weight = Annotated[Real, Field(ge=0, le=limits.MAX_WEIGHT)]
Decibels = Annotated[Real, Field(ge=-400, le=400)]
City = Literal["etoile", "florence", "munich", "san-francisco"]


class Scenario(Settings):
    """How networks are drawn. Lengths are in metres and powers in watts.

    >>> Scenario(num_aps=8, num_ues=4).draw(seed=0).correlation.shape
    (8, 4, 8, 8)
    """

    num_aps: Count = 20
    """M, the number of access points (APs)."""
    num_ues: Count = 10
    """K, the number of users (UEs)."""
    ap_antennas: Count = 2
    """L, the antennas at each AP."""
    ue_antennas: Count = 4
    """N, the antennas at each UE."""

    area_side: Positive = 1000.0
    """The side of the square on which APs and UEs are placed, in metres."""
    wrap_around: bool = True
    """Whether the square's opposite edges meet, so that no UE is at a border."""
    height_difference: Positive = 11.0
    """How far the APs are above the UEs, in metres."""
    gain_at_1m_db: Decibels = -34.53
    """A link's gain at a distance of 1 m, in dB."""
    path_loss_exponent: NonNegative = 3.8
    """A link's gain falls with its length to this power."""
    shadowing_db: NonNegative = 8.0
    """The standard deviation of the random loss from obstacles, in dB."""
    shadowing_ap_share: Share = 0.5
    """The share of the shadowing's variance that belongs to the AP; the rest is the UE's."""
    decorrelation_distance: Positive = 100.0
    """The distance at which two places' shadowing has a correlation of 1/2, in metres."""
    noise_density_dbm: Decibels = -174.0
    """The thermal noise, in dBm for each hertz."""
    bandwidth: Positive = 20e6
    """The bandwidth in hertz, which sets the noise power."""
    noise_figure_db: Decibels = 7.0
    """The noise that the receiver adds, in dB."""

    fading: Annotated[ChannelModel, held(ChannelModel)] = Weichselberger()
    """The channel model, such as "weichselberger", "iid", "local-scattering" or "ray-traced"."""
    bases: Literal["paper", "haar"] = "paper"
    """How directions are drawn: "paper" favours the same one on every link, and "haar" none."""
    dominant_share: tuple[Share, Share] = (0.8, 0.95)
    """The range of the share of a link's power in its strongest transmit direction."""

    max_power: Power | tuple[Power, ...] = 0.2
    """The power limit in watts: one value, or one for each UE."""
    power_range: tuple[Power, Power] | None = None
    """If given, each UE's power limit is drawn uniformly from this range instead."""
    weights: Weight | tuple[Weight, ...] = 1.0
    """The UEs' priorities in the objective: one value, or one for each UE."""
    weight_range: tuple[Weight, Weight] | None = None
    """If given, each UE's priority is drawn uniformly from this range instead."""

    coherence_length: Annotated[float, Field(gt=0)] = 200
    """τ_c, the symbols for which a channel stays the same. With `math.inf`, pilots are free."""
    num_pilots: Count | None = None
    """How many pilots the UEs share; ⌈K/2⌉ by default. Each takes N symbols of a block."""
    pilot_rule: Literal["least-interference", "textbook"] = "least-interference"
    """How a UE picks its pilot: by "least-interference", or by the "textbook"'s rule."""

    clusters: Literal["all", "user-centric", "given"] = "all"
    """Which APs decode a UE: "all", a "user-centric" few, or those "given" by its network."""
    shadowing: Literal["sites", "links"] = "sites"
    """Whether shadowing belongs to the "sites" of APs and UEs, or to the "links"."""
    angular_spread: Annotated[NonNegative, Field(le=180)] = 15.0
    """For local scattering, the standard deviation of the paths' angles, in degrees."""
    rician: bool = False
    """Whether each link has a line of sight beside its scattered part."""
    rician_factor_db: Decibels = 13.0
    """The line of sight's power relative to the scattered part's at distance zero, in dB."""
    rician_decay_db: Annotated[NonNegative, Field(le=100)] = 0.03
    """How much that factor falls with each metre, in dB."""
    scenes: Annotated[tuple[City, ...], Field(min_length=1)] = ("etoile", "florence")
    """For ray-traced fading, the cities. Keep "munich" and "san-francisco" for testing."""

    def __init__(self, /, **fields: object) -> None:
        super().__init__(**fields)
        self.refuse_unused(fields)

    @classmethod
    def inheriting(cls, /, **fields: object) -> Self:
        """One with these `fields`, which may have come from another and have no use here."""
        made = cls.__new__(cls)
        Settings.__init__(made, **fields)
        return made

    def replace(self, **changes: object) -> Self:
        """A validated copy, with the fields in `changes` set to new values."""
        changed = self.inheriting(**dict(self) | changes)
        idle = changes.keys() & changed.unused_fields().keys()
        changed.refuse_unused(n for n in idle if getattr(changed, n) != getattr(self, n))
        return changed

    def unused_fields(self) -> dict[str, str]:
        """The fields that have no effect here, each with the reason."""
        unused = {}
        if self.power_range is not None:
            unused["max_power"] = "power_range replaces it"
        if self.weight_range is not None:
            unused["weights"] = "weight_range replaces it"
        if self.outside_parts():  # They may read any field.
            return unused
        if not self.rician:
            unused |= dict.fromkeys(RICIAN_FIELDS, "rician is false")
        if self.shadowing == "links":
            unused["shadowing_ap_share"] = "shadowing is 'links'"
        if not self.shadowing_db:
            unused |= dict.fromkeys(SHADOWING_FIELDS, "shadowing_db is 0")
        ignored = self.fading.ignored_fields
        return unused | dict.fromkeys(ignored, f"fading is {self.fading.name!r}")

    def refuse_unused(self, names: Iterable[str], more: Mapping[str, str] = {}) -> None:
        """Refuse any of these fields that is set in vain. `more` adds to `unused_fields`."""
        unused = self.unused_fields() | dict(more)
        for name in names:
            if name in unused and getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(
                    f"{name} is {getattr(self, name)!r}, which has no effect, as {unused[name]}: "
                    "leave it out"
                )

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        for name in ("max_power", "weights"):
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) != self.num_ues:
                raise ValueError(
                    f"{name} has {len(value)} values: give one, or num_ues = {self.num_ues}"
                )
        for name in ("dominant_share", "power_range", "weight_range"):
            value = getattr(self, name)
            if value is not None and value[0] > value[1]:
                raise ValueError(f"{name} is {value}: give the lower end first")
        if self.pilot_count > self.num_ues:
            raise ValueError(
                f"num_pilots is {self.num_pilots}: give at most num_ues = {self.num_ues}"
            )
        limits.check_size(*self.shape, -(-self.num_ues // self.pilot_count))
        limits.check_overhead(self.pilot_count, self.ue_antennas, self.coherence_length)
        self.fading.check(self)
        return self

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The numbers of APs, UEs, AP antennas and UE antennas: M, K, L, N."""
        return self.num_aps, self.num_ues, self.ap_antennas, self.ue_antennas

    @property
    def pilot_count(self) -> int:
        """`num_pilots`, with its default filled in."""
        return self.num_pilots or (self.num_ues + 1) // 2

    @property
    def noise_dbm(self) -> float:
        """The noise power in dBm."""
        return self.noise_density_dbm + 10 * math.log10(self.bandwidth) + self.noise_figure_db

    @property
    def propagation(self) -> Propagation:
        """The constants of the large-scale model."""
        at_sites = self.shadowing_db * (self.shadowing == "sites")
        return Propagation(
            period=self.area_side if self.wrap_around else math.inf,
            height=self.height_difference,
            offset_db=self.gain_at_1m_db - (self.noise_dbm - 30),
            exponent=self.path_loss_exponent,
            ap_shadowing_db=at_sites * math.sqrt(self.shadowing_ap_share),
            ue_shadowing_db=at_sites * math.sqrt(1 - self.shadowing_ap_share),
            decorrelation=self.decorrelation_distance,
        )

    @property
    def features(self) -> frozenset[str]:
        """The features of `cfenv.channels.fields` that the networks have."""
        steady = self.rician or self.fading.has_line_of_sight
        wanted = {"clusters": self.clusters != "all", "line_of_sight": steady}
        return frozenset(feature for feature, on in wanted.items() if on)

    @property
    def parts(self) -> list[Part]:
        """All parts that it holds."""
        values = [each if isinstance(each, tuple) else (each,) for each in vars(self).values()]
        return [part for each in values for part in each if isinstance(part, Part)]

    def outside_parts(self) -> list[Part]:
        """The parts that it holds and that are not built in."""
        return [part for part in self.parts if not part.is_built_in]

    def stated(self, field: str) -> str:
        """A field with its value, for a message. Parts appear by name."""
        value = getattr(self, field)
        if isinstance(value, tuple):
            value = tuple(str(each) if isinstance(each, Part) else each for each in value)
        return f"{field} is {str(value) if isinstance(value, Part) else value!r}"

    @property
    def cities(self) -> tuple[str, ...]:
        """The cities that its drops lie in, if any."""
        return self.scenes if isinstance(self.fading, RayTraced) else ()

    def draw(
        self, seed: Seed = None, *, backend: str = "compiled", positions: ArrayLike | None = None
    ) -> Network:
        """Draw one random network, a "drop".

        Args:
            seed: a whole number or a NumPy generator; None takes fresh entropy.
            backend: "compiled", or "numpy" for the readable formulas.
            positions: those of the APs and then of the UEs, in metres, (M + K, 2). The same seed
                gives the same other random numbers, so the links change little with small moves.


        Returns:
            The network.
        """
        batch = NetworkBatch(1, self.shape, self.features)
        sites = self.num_aps + self.num_ues, 2
        given = (
            None if positions is None else finite_array("positions", positions, sites, float)[None]
        )
        draw_networks(
            self, [generator(seed)], batch, np.arange(1), positions=given, backend=backend
        )
        if given is not None and (batch.positions != given).any():
            raise ValueError(
                f"fading is {self.fading.name!r}, which has its own positions: leave them out"
            )
        return batch[0]

    def __eq__(self, other: object) -> bool:
        try:
            return type(self) is type(other) and vars(self) == vars(other)
        except ValueError:  # A dataclass cannot compare arrays.
            return isinstance(other, Scenario) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        try:
            return hash(tuple(vars(self).values()))
        except TypeError:  # Nor can it hash them.
            return hash(self.shape)


def generator(seed: Seed) -> np.random.Generator:
    """A random generator from a seed; a generator passes through."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole_number("seed", seed, 0))
