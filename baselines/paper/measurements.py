"""The simulations behind the figures. Figures that share a point share its drops."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import cfenv
from cfenv.benchmark.drops import drop_generator
from cfenv.jobs.running import single_threaded
from cfenv.support.arrays import Array

from ..wmmse import iwmmse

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
_DROPS_PER_JOB = 10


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


@dataclass(frozen=True)
class Simulation:
    """A job: the sum rates of some drops at one point, by receiver."""

    point: Point
    drops: range
    effort: Effort

    def __call__(self) -> list[dict[str, list[float]]]:
        with single_threaded():
            return [self._drop(index) for index in self.drops]

    def _drop(self, index: int) -> dict[str, list[float]]:
        rng, receiver, effort = drop_generator("paper", index), self.point.receiver, self.effort
        network = self.point.scenario(math.inf).draw(rng)
        rates: dict[str, list[Any]] = {}
        for _ in range(effort.blocks if receiver == CENTRALIZED else 1):
            problem = cfenv.make_problem(network, receiver, samples=effort.samples, seed=rng)
            precoders = [iwmmse(problem, updates).precoders for updates in (0, 1, 20)]
            scorers = {} if receiver == LMMSE else {receiver: problem}
            if receiver != CENTRALIZED:
                sampled = LMMSE if receiver == LMMSE else MONTE_CARLO
                scorers[sampled] = cfenv.make_problem(
                    network, sampled, samples=effort.scoring_samples, seed=rng
                )
            for name, scorer in scorers.items():
                rates.setdefault(name, []).append([scorer.objective(each) for each in precoders])
        return {name: np.mean(blocks, 0).tolist() for name, blocks in rates.items()}

    def __str__(self) -> str:
        return " ".join(map(str, self.point))


def simulations(points: Iterable[Point], effort: Effort) -> list[Simulation]:
    """The jobs that measure `points`."""
    jobs = []
    for point in sorted({point for point in points if point.receiver != MONTE_CARLO}):
        count = effort.default_drops if point == Point(point.receiver) else effort.drops
        for start in range(0, count, _DROPS_PER_JOB):
            jobs.append(Simulation(point, range(start, min(start + _DROPS_PER_JOB, count)), effort))
    return jobs


def collect(jobs: list[Simulation], outputs: list[Any]) -> Rates:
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
