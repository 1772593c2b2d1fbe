"""The sweeps behind the figures. Figures that share a point share its drops."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

import cfenv
from cfenv.benchmark.cautions import BusyMachine
from cfenv.benchmark.drops import drop_generator
from cfenv.benchmark.jobs import Job, same_play
from cfenv.solvers.wmmse import iwmmse
from cfenv.support.arrays import Array

MR, LMMSE, CENTRALIZED = "lsfd-mr", "lsfd-lmmse", "centralized"
MONTE_CARLO = "lsfd-mr-monte-carlo"
SCHEMES = ("no precoding", "WMMSE", "I-WMMSE")


class Effort(NamedTuple):
    """How much is simulated."""

    drops: int
    default_drops: int  # at the paper's default size, which the CDF shows
    samples: int  # that L-MMSE is optimised on
    scoring_samples: int  # fresh ones, for L-MMSE and for MR by Monte Carlo
    blocks: int  # of the centralized receiver, for each drop


FULL = Effort(drops=100, default_drops=300, samples=512, scoring_samples=1024, blocks=5)
QUICK = Effort(drops=2, default_drops=4, samples=24, scoring_samples=64, blocks=1)


class Point(NamedTuple):
    """One receiver on one scenario."""

    receiver: str
    num_aps: int = 20
    num_ues: int = 10
    ap_antennas: int = 2
    ue_antennas: int = 4
    fading: str = "weichselberger"

    def scenario(self, coherence_length: float = 200) -> cfenv.Scenario:
        """The paper's scenario at this point."""
        fields = self._asdict()
        del fields["receiver"]
        return cfenv.Scenario(**fields, coherence_length=coherence_length)

    def data_fraction(self, coherence_length: float = 200) -> float:
        """SE over rate. It scales the objective alone, so one simulation serves every τ_c."""
        return 1 - self.scenario().pilot_count * self.ue_antennas / coherence_length


# Sum rates (drops, 3) in the order of SCHEMES. An MR point brings its MONTE_CARLO twin.
Rates: TypeAlias = dict[Point, Array]
# For each drop, those rates by receiver.
Drops: TypeAlias = list[dict[str, list[float]]]


def _updated(problem: cfenv.Problem, updates: int) -> Array:
    """Monte Carlo only checks the closed form, so it scores the closed form's precoders."""
    exact = cfenv.make_problem(problem.network) if problem.receiver == MONTE_CARLO else problem
    return iwmmse(exact, updates).precoders


def _wmmse(problem: cfenv.Problem) -> Iterator[Array]:
    yield _updated(problem, 1)


def _iwmmse(problem: cfenv.Problem) -> Iterator[Array]:
    yield _updated(problem, 20)


@dataclass(frozen=True)
class Simulation(Job):
    """A job: the sum rates of some drops at one point, by receiver."""

    point: Point
    drops: range
    effort: Effort

    def __call__(self) -> Drops:
        receiver, effort = self.point.receiver, self.effort
        receivers = [MR, MONTE_CARLO] if receiver in (MR, MONTE_CARLO) else [receiver]
        task = cfenv.load_task(
            **self.point._asdict(),
            coherence_length=math.inf,
            samples=effort.samples,
            episode_length=effort.blocks if receiver == CENTRALIZED else 1,
            reference="no-precoding",
        )
        with warnings.catch_warnings(action="ignore", category=BusyMachine):  # Nothing is timed.
            swept = cfenv.sweep(
                *("no-precoding", _wmmse, _iwmmse),
                task=task,
                over={"receiver": receivers},
                drops=self.drops.stop,
                split="paper",
                scoring_samples=effort.scoring_samples,
                progress=False,
            )
        if any(row["failures"] for row in swept.rows):
            raise RuntimeError(f"a solver failed at {self}, so its mean would be wrong")
        rates = np.array(swept.scores).reshape(len(SCHEMES), len(receivers), -1).T
        return [dict(zip(receivers, rates[i].tolist(), strict=True)) for i in self.drops]

    def replay(self) -> Job:
        return replace(self, drops=self.drops[:1])

    def difference(self, output: Drops, replayed: Drops, same_machine: bool) -> str:
        before, now = (list(each[0].values()) for each in (output, replayed))
        return "" if same_play(before, now, same_machine) else f"{self} now comes out differently"

    def __str__(self) -> str:
        return ", ".join(map(str, self.point))


def simulations(points: Iterable[Point], effort: Effort) -> list[Simulation]:
    """The jobs that measure `points`."""
    return [
        Simulation(
            p, range(effort.default_drops if p == Point(p.receiver) else effort.drops), effort
        )
        for p in sorted({point for point in points if point.receiver != MONTE_CARLO})
    ]


def collect(jobs: list[Simulation], outputs: list[Drops]) -> Rates:
    """The jobs' outputs, by point."""
    rows: dict[Point, list[list[float]]] = {}
    for job, output in zip(jobs, outputs, strict=True):
        for drop in output:
            for receiver, rates in drop.items():
                rows.setdefault(job.point._replace(receiver=receiver), []).append(rates)
    return {point: np.array(values) for point, values in rows.items()}


def convergence(effort: Effort) -> dict[str, Array]:
    """I-WMMSE's history on one drop at the default size, by receiver."""
    rng = drop_generator("paper", 0)
    network = cfenv.Scenario().draw(rng)
    return {
        receiver: iwmmse(
            cfenv.make_problem(network, receiver, samples=4 * effort.scoring_samples, seed=rng)
        ).history
        for receiver in (CENTRALIZED, LMMSE, MR, MONTE_CARLO)
    }
