"""What `cfenv.convergence` found: each solver's trace on each drop, and the figures from those."""

import html
import json
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import model_validator

from cfenv.benchmark.records import drops_label
from cfenv.benchmark.results import MAX_BYTES, html_table
from cfenv.support.arrays import Array
from cfenv.support.files import read_stored
from cfenv.support.validation import NonNegative, Real, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 2
# Within a folder of results.
FOLDER = "solvers"
# A drop is solved to each of these shares of its best known value.
TOLERANCES = (1e-2, 1e-3, 1e-4)


class Trace(Settings):
    """One solver on one drop: after each iterate, or the `error` by which it lost the drop."""

    values: tuple[Real, ...] = ()
    seconds: tuple[NonNegative, ...] = ()
    calls: tuple[int, ...] = ()
    error: str = ""

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if not len(self.values) == len(self.seconds) == len(self.calls):
            raise ValueError("a trace's values, seconds and calls differ in length: run it again")
        return self

    def places(self, along: str) -> Array:
        """Where its iterates lie in "time", in "iterations" or in "calls"."""
        if along == "iterations":
            return np.arange(1.0, len(self.values) + 1)
        return np.array(self.seconds if along == "time" else self.calls, float)


class Convergence(Settings):
    """Some solvers' iterates on the same drops. `cfenv.convergence` makes one."""

    task: str
    """The task's name."""
    label: str
    """The value's name and unit."""
    traces: dict[str, tuple[Trace, ...]]
    """For each solver, one for each drop."""
    stored_best: tuple[Real, ...] = ()
    """What our own long search found on the first drops, if the task is a published one."""
    split: str = ""
    """Which drops were played. Files of format 1 do not say."""
    cities: tuple[str, ...] = ()
    """The cities that they lie in, if any."""
    was_busy: bool = False
    """Whether other work took the processor, so that the times may be far off."""

    @property
    def drops_label(self) -> str:
        """Which drops were played, in words."""
        label = drops_label(len(self.best), self.split, self.cities)
        return f"{label}, timed on a busy machine" if self.was_busy else label

    @cached_property
    def best(self) -> Array:
        """The best known value on each drop: of any iterate, or of the long search."""
        tops = np.max(
            [[max(t.values, default=-np.inf) for t in each] for each in self.traces.values()], 0
        )
        tops[: len(self.stored_best)] = np.maximum(tops[: len(self.stored_best)], self.stored_best)
        return tops

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each iterate: solver, drop, iteration (from 1), seconds, value, calls, gap."""
        names = "seconds", "value", "calls", "gap"
        return [
            {
                "solver": solver,
                "drop": drop,
                "iteration": count,
                **dict(zip(names, each, strict=True)),
            }
            for solver, traces in self.traces.items()
            for drop, t in enumerate(traces)
            for count, each in enumerate(
                zip(t.seconds, t.values, t.calls, self._gaps(t, drop).tolist(), strict=True), 1
            )
        ]

    @property
    def failures(self) -> list[dict[str, Any]]:
        """A dict for each lost drop: solver, drop and reason."""
        return [
            {"solver": solver, "drop": drop, "reason": trace.error}
            for solver, traces in self.traces.items()
            for drop, trace in enumerate(traces)
            if trace.error
        ]

    def gaps_at(self, solver: str, places: Array, by_time: bool = True) -> Array:
        """The latest iterate's gap at so many seconds or iterations, (drops, places).

        A gap is a share of the best known value. It is infinite where there is no iterate.
        """
        values = self.values_at(solver, places, "time" if by_time else "iterations")
        best = np.nan_to_num(self.best[:, None], neginf=1.0)
        return (best - values) / abs(best).clip(1e-300)

    def values_at(self, solver: str, places: Array, along: str) -> Array:
        """The latest iterate's value, (drops, places), or −inf. See `Trace.places` for `along`."""
        return np.array(
            [
                np.append(-np.inf, t.values)[np.searchsorted(t.places(along), places, "right")]
                for t in self.traces[solver]
            ]
        )

    def seconds_to(self, solver: str, tolerance: float) -> Array:
        """When each drop's gap first is at most `tolerance`, (drops,), or inf."""
        return np.array(
            [
                np.min(trace.seconds, initial=np.inf, where=self._gaps(trace, drop) <= tolerance)
                for drop, trace in enumerate(self.traces[solver])
            ]
        )

    @property
    def table(self) -> list[list[str]]:
        """Each solver's medians and shares of solved drops as texts, with their headings first."""
        solved = [f"solved to {100 * tolerance:g} %" for tolerance in TOLERANCES]
        rows = [
            [
                "solver",
                "last gap %",
                *solved,
                "ms to 1 %",
                "ms in all",
                "iterations",
                "calls",
                "lost",
            ]
        ]
        for solver, traces in self.traces.items():
            gap = np.median(self.gaps_at(solver, np.array([np.inf])))
            times = [self.seconds_to(solver, tolerance) for tolerance in TOLERANCES]
            ends = [(1000 * t.seconds[-1], len(t.values), t.calls[-1]) for t in traces if t.values]
            medians = [1000 * np.median(times[0]), *(np.median(ends, 0) if ends else [np.inf] * 3)]
            shares = [f"{100 * np.isfinite(each).mean():.0f} %" for each in times]
            gap_text, *rest = (
                "–" if np.isinf(x) else f"{float(f'{x:.3g}'):g}" for x in (100 * gap, *medians)
            )
            rows.append([solver, gap_text, *shares, *rest, str(len(traces) - len(ends))])
        return rows

    def plot(self, kind: str = "time", y: str = "gap", tolerance: float = 1e-3) -> "Figure":
        """Each solver's median and middle half over the drops, as wide as a paper's column.

        Args:
            kind: the horizontal axis: "time", "iterations" or "calls". "profile" draws the share
                of drops that are solved by each time, and "all" draws three plots.
            y: the "gap" to the best known value, or the "objective" itself.
            tolerance: the gap at which a profile counts a drop as solved.
        """
        from cfenv.benchmark.study_plots import convergence_figure

        return convergence_figure(self, kind, y, tolerance)

    def to_text(self) -> str:
        """The text of its file."""
        return json.dumps({"format_version": FORMAT_VERSION, **self.model_dump(mode="json")}) + "\n"

    def _gaps(self, trace: Trace, drop: int) -> Array:
        return (self.best[drop] - np.array(trace.values)) / max(abs(self.best[drop]), 1e-300)

    def __repr__(self) -> str:
        return "\n".join([*map(", ".join, self.table), f"{self.task}, on {self.drops_label}"])

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return html_table(self.table) + html.escape(f"{self.task}, on {self.drops_label}")


def load_convergence(path: str | os.PathLike[str]) -> Convergence:
    """The run in a file that `cfenv.convergence` wrote."""
    return read_stored(Convergence, Path(path), FORMAT_VERSION, MAX_BYTES, "run the solvers again")
