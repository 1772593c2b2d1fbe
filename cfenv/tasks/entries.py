"""What an entry of the observation is, and the view of the episodes that it is written from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.channels.fields import axis_lengths
from cfenv.formulas.algebra import squared_norm
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array

if TYPE_CHECKING:
    from cfenv.tasks.state import EpisodeState
    from cfenv.tasks.task import Task


class View:
    """Some episodes while their observations are written into `out`.

    Attributes:
        episodes: the whole batch.
        rows: the R episodes that are observed.
    """

    def __init__(
        self, episodes: "EpisodeState", rows: slice, out: dict[str, Array], truth: bool = False
    ) -> None:
        self.episodes, self.rows, self.out = episodes, rows, out
        self._truth, self._networks = truth, episodes.networks if truth else episodes.shown
        self._form = form_of("observation", episodes.task.backend)
        self._traces: Array | None = None
        self._transmitted: tuple[Array, Array] | None = None

    def field(self, name: str) -> Array:
        """One of the networks' arrays, as far as the policy may know it, with a leading axis R."""
        return getattr(self._networks, name)[self.rows]

    @property
    def estimates(self) -> Array:
        """The block's channel estimates, as far as the policy may know them, (R, M, K, L, N)."""
        episodes = self.episodes
        return episodes.estimates[self.rows] if self._truth else episodes.known_estimates(self.rows)

    @property
    def traces(self) -> Array:
        """Each link's whole power, E‖H‖², (R, M, K)."""
        if self.episodes.networks.line_of_sight is None:
            return self.scattered_traces
        if "correlation" in self.out:
            return self.scattered_traces + squared_norm(self.field("line_of_sight"))
        return np.einsum("...aa", self.transmit_correlations)

    @property
    def scattered_traces(self) -> Array:
        """The trace of each link's correlation, (R, M, K). The same pass makes other entries."""
        if self._traces is None:
            correlation = self.field("correlation")
            if "correlation" in self.out:
                links = correlation.reshape(-1, *correlation.shape[3:])
                traces = self._form.normalize(self.out["correlation"].reshape(links.shape), links)
                self._traces = np.reshape(traces, correlation.shape[:3])
            else:
                self._traces = self._from_the_ues()[1]
        return self._traces

    @property
    def transmit_correlations(self) -> Array:
        """Each link's E{Hᴴ H} in real form, (R, M, K, N, N)."""
        return self._from_the_ues()[0]

    def _from_the_ues(self) -> tuple[Array, Array]:
        if self._transmitted is None:
            correlation, (num_aps, num_ues, *ends) = self.field("correlation"), self._networks.shape
            steady = self._networks.line_of_sight
            matrices, traces = self._form.transmit_correlations(
                correlation.reshape(-1, *correlation.shape[3:]),
                None if steady is None else steady[self.rows].reshape(-1, *ends),
                ends[0],
            )
            links = -1, num_aps, num_ues
            self._transmitted = matrices.reshape(*links, ends[1], ends[1]), traces.reshape(links)
        return self._transmitted


@dataclass(frozen=True)
class ObservationEntry:
    """One key of the observation.

    Attributes:
        key: its name.
        axes: its shape before flattening: a letter for each axis (M, K, L, N, D for N·L, 1 or 2),
            or a function of the task. With one agent for each UE, it is split along the first K.
            A function's shape is split along its first axis.
        write: the values of a `View`'s R episodes, (R, ...).
        bounds: the least and the greatest value.
        present: whether a task has it.
        read: for a full observation, gives the arguments of `Network` that the entry holds. It
            takes the values and what earlier entries gave.
        lasts: whether it stays the same throughout an episode.
        shows: what a task has if it has this entry, such as "clusters", if a policy that was built
            for a task without it must refuse the observation.
        width: the length of a last axis after the letters, if there is one.
    """

    key: str
    axes: str | Callable[["Task"], tuple[int, ...]]
    write: Callable[[View], Array]
    bounds: tuple[float, float] = (-1.0, 1.0)
    present: Callable[["Task"], bool] = lambda task: True
    read: Callable[[Array, dict[str, Any]], dict[str, Any]] | None = None
    lasts: bool = False
    shows: str = ""
    width: Callable[["Task"], int] | None = None

    def shape(self, task: "Task") -> tuple[int, ...]:
        """Its shape in `task`."""
        axes = self.axes(task) if callable(self.axes) else axis_lengths(self.axes, task.shape)
        return axes if self.width is None else (*axes, self.width(task))

    @property
    def ue_axis(self) -> int | None:
        """The axis that runs over the UEs, or None if all UEs share the entry."""
        if callable(self.axes):
            return 0
        return self.axes.index("K") if "K" in self.axes else None
