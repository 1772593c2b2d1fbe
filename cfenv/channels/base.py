"""The interface of a channel model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from cfenv.channels.batch import NetworkBatch
from cfenv.channels.correlation import (
    SINGLE_PRECISION,
    checked_correlation,
    remove_false_directions,
)
from cfenv.formulas.algebra import squared_norm, trace
from cfenv.formulas.arrays import Angles as Angles
from cfenv.formulas.arrays import Geometry
from cfenv.support.arrays import Array
from cfenv.support.parts import Part
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.channels.scenario import Scenario

# Groups of a scenario's fields, which a model or a file may have no use for.
SHADOWING_FIELDS = "shadowing", "shadowing_ap_share", "decorrelation_distance"
PATH_LOSS_FIELDS = "gain_at_1m_db", "path_loss_exponent", "shadowing_db", *SHADOWING_FIELDS
NOISE_FIELDS = "noise_density_dbm", "bandwidth", "noise_figure_db"
RICIAN_FIELDS = "rician_factor_db", "rician_decay_db"


@dataclass
class Sites:
    """Where one drop's APs and UEs stand, and how strong path loss and shadowing leave each link.

    Attributes:
        scenario: the sizes, and the other constants of the drop.
        positions: those of the APs and then of the UEs, in metres, (M + K, 2).
        gains: each link's mean gain relative to the noise for one pair of antennas, (M, K).
        rng: the drop's random generator. Take every random number from it.
        heights: how far each AP is above each UE, (M, K), if not by the scenario's one difference.
    """

    scenario: "Scenario"
    positions: Array
    gains: Array
    rng: np.random.Generator
    heights: Array | None = None
    _facing: Array | None = None

    def geometry(self) -> Geometry:
        """Where the links run. The first call draws the way that each UE faces."""
        if self._facing is None:
            self._facing = self.rng.uniform(0, 2 * np.pi, self.scenario.num_ues)
        return self._geometry

    def angles(self) -> Angles:
        """The links' angles. APs face along x. The first call draws the way that each UE faces."""
        return self.geometry().angles

    @property
    def offsets(self) -> Array:
        """The shortest way over the ground from each AP to each UE, in metres, (M, K, 2)."""
        return self._geometry.offsets

    @property
    def distances(self) -> Array:
        """Each link's length, with the difference in height, in metres, (M, K)."""
        return self._geometry.distances

    @property
    def _geometry(self) -> Geometry:
        scenario, heights = self.scenario, np.empty(self.scenario.shape[:2])
        heights[:] = scenario.height_difference if self.heights is None else self.heights
        period = scenario.area_side if scenario.wrap_around else np.inf
        positions = np.ascontiguousarray(self.positions, float)
        return Geometry(positions, heights, cast(Array, self._facing), period)


@dataclass
class Drops(Sequence[Sites]):
    """B drops' `Sites`, with a leading axis. Making each one costs more than some models' draws."""

    scenario: "Scenario"
    positions: Array
    gains: Array
    generators: Sequence[np.random.Generator]

    @staticmethod
    def of(drops: Sequence[Sites]) -> "Drops":
        """Some drops in this form, with any changes that a model has made to their sites."""
        if isinstance(drops, Drops) and "_each" not in vars(drops):
            return drops
        each = ((sites.positions, sites.gains, sites.rng) for sites in drops)
        positions, gains, generators = zip(*each, strict=True)
        return Drops(drops[0].scenario, np.array(positions), np.array(gains), generators)

    def __len__(self) -> int:
        return len(self.gains)

    def __getitem__(self, index: Any) -> Any:
        return self._each[index]

    @cached_property
    def _each(self) -> list[Sites]:
        each = zip(self.positions, self.gains, self.generators, strict=True)
        return [Sites(self.scenario, *drop) for drop in each]


class Channels(NamedTuple):
    """What a channel model draws for one drop.

    Attributes:
        correlation: E{h hᴴ}, divided by the noise power, (M, K, NL, NL), as `Network` takes it.
        positions: (M + K, 2), for a model that places the APs and UEs itself.
        line_of_sight: (M, K, L, N), for a model that `has_line_of_sight`.
    """

    correlation: Array
    positions: Array | None = None
    line_of_sight: Array | None = None


class ChannelModel(Part):
    """Draws the links' statistics. A scenario names it as its `fading`. Only `draw` is required.

    Attributes:
        has_line_of_sight: whether it draws lines of sight of its own, in place of `rician`'s.
    """

    group = "channels"
    claims = dict.fromkeys(["draw_into"], ("check", "place", "has_line_of_sight", "separable"))
    has_line_of_sight: bool = False
    # The scenario's fields that a built-in model has no use for.
    ignored_fields: tuple[str, ...] = ()

    def check(self, scenario: "Scenario") -> None:
        """Raise a ValueError for a scenario that the model cannot draw."""

    def place(self, scenario: "Scenario", positions: Array) -> str:
        """Where a drop with these `positions`, (M + K, 2), lies, if places are scored apart."""
        return ""

    def draw(self, sites: Sites) -> Array | Channels:
        """One drop's correlation, (M, K, NL, NL), or its `Channels`.

        Entry n·L + l of a link's channel joins UE antenna n to AP antenna l. To keep the
        scenario's path loss, give each link's matrix the trace N · L · `sites.gains`.
        """
        for kind in type(self).__mro__:
            draw_into = vars(kind).get("draw_into", ChannelModel.draw_into)
            if draw_into is not ChannelModel.draw_into:
                batch = NetworkBatch(1, sites.scenario.shape, sites.scenario.features)
                batch.positions[0] = sites.positions
                draw_into(self, batch, np.arange(1), [sites], "numpy")
                steady = batch.line_of_sight[0] if self.has_line_of_sight else None
                return Channels(batch.correlation[0], batch.positions[0], steady)
        raise ValueError(f"the channel model {self.name!r} has no method draw: add it")

    def draw_into(
        self, batch: NetworkBatch, rows: Array, drops: Sequence[Sites], backend: str
    ) -> Array:
        """Draw each of B `drops` into its row of `batch`, and give the links' gains, (B, M, K).

        Override this instead of `draw` to draw many drops at once.
        """
        for row, sites in zip(rows, drops, strict=True):
            drawn = self.draw(sites)
            drawn = drawn if isinstance(drawn, Channels) else Channels(drawn)
            name = f"the correlation of the channel model {self.name!r}"
            single = getattr(drawn.correlation, "dtype", None) in (np.float32, np.complex64)
            given = finite_array(name, drawn.correlation, batch.correlation.shape[1:], complex)
            batch.correlation[row] = checked_correlation(given, SINGLE_PRECISION * single)
            if drawn.positions is not None:
                batch.positions[row] = drawn.positions
            if self.has_line_of_sight or drawn.line_of_sight is not None:
                batch.line_of_sight[row] = self._checked_line_of_sight(drawn, batch)
            if single:
                own = batch.line_of_sight[row] if self.has_line_of_sight else None
                remove_false_directions(batch.correlation[row], own, batch.shape[3])
        steady = squared_norm(batch.line_of_sight[rows]) if self.has_line_of_sight else 0
        return (trace(batch.correlation[rows]) + steady) / batch.correlation.shape[-1]

    def _checked_line_of_sight(self, drawn: Channels, batch: NetworkBatch) -> Array:
        name = f"the line of sight of the channel model {self.name!r}"
        if not self.has_line_of_sight:
            raise ValueError(f"{name} is not declared: set has_line_of_sight = True")
        return finite_array(name, drawn.line_of_sight, batch.shape, complex)
