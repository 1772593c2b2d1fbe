"""What each figure shows, as the rows of its CSV file."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import cfenv
from cfenv.benchmark.statistics import RESAMPLES, resample_drops, with_interval
from cfenv.support.arrays import Array

from . import drawing
from .drawing import Row
from .measurements import (
    CENTRALIZED,
    LMMSE,
    MONTE_CARLO,
    MR,
    SCHEMES,
    Effort,
    Point,
    Rates,
    convergence,
)

RECEIVERS = (CENTRALIZED, LMMSE, MR, MONTE_CARLO)
WITH_AND_WITHOUT = (SCHEMES[2], SCHEMES[0])
ANTENNAS = range(1, 7)
# The paper does not say how many coherence blocks a drop lasts.
BLOCKS_PER_DROP = 1000

# Every gain of I-WMMSE over no precoding that the paper quotes, in %.
QUOTED_GAINS = {
    Point(MR): 19.54,
    Point(MR, ap_antennas=1): 15.13,
    Point(MR, ap_antennas=6): 25.48,
    Point(MR, 60, 10, 4, 4): 24.21,
    Point(MR, 40, 8, 2, 6): 24.89,
    Point(MR, 40, 8, 2, 6, "iid"): 0.29,
    Point(LMMSE): 28.13,
    Point(LMMSE, ap_antennas=1): 46.74,
    Point(LMMSE, ap_antennas=6): 6.17,
    Point(LMMSE, ue_antennas=2): 9.43,
    Point(LMMSE, ue_antennas=6): 31.91,
    Point(LMMSE, 60, 10, 4, 4): 4.03,
    Point(CENTRALIZED): 12.78,
    Point(CENTRALIZED, ap_antennas=1): 28.93,
    Point(CENTRALIZED, 40, 8, 2, 6): 9.77,
    Point(CENTRALIZED, 40, 8, 2, 6, "iid"): 6.63,
}


@dataclass(frozen=True)
class Figure:
    """The points that a figure needs, its rows, and how they are drawn."""

    points: Sequence[Point]
    rows: Callable[[Rates, Effort], Iterable[Row]]
    draw: Callable[[list[Row]], Any]


def _estimate(statistic: Callable[[Array], Any], values: Array) -> Row:
    resampled = resample_drops(lambda drops: statistic(values[drops]), len(values), RESAMPLES)
    return with_interval(statistic(values), resampled).model_dump()


def _gain(rates: Array) -> Row:
    return _estimate(lambda drops: 100 * (drops[:, 2].sum() / drops[:, 0].sum() - 1), rates)


def _sweep(
    title: str,
    points: list[Point],
    along: str,
    quantity: str,
    schemes: Sequence[str] = WITH_AND_WITHOUT,
    coherence_lengths: Sequence[float] = (200,),
    styled_by: str = "scheme",
    panels: str | None = None,
) -> Figure:
    """A mean over drops against one field of `Point`. An "average" quantity is for one UE."""

    def rows(rates: Rates, _: Effort) -> Iterable[Row]:
        for point in points:
            share = 1 / point.num_ues if quantity.startswith("average") else 1
            for length in coherence_lengths:
                for scheme in schemes:
                    values = rates[point][:, SCHEMES.index(scheme)] * point.data_fraction(length)
                    labels = {"scheme": scheme, "coherence_length": length}
                    yield {**point._asdict(), **labels, **_estimate(np.mean, values * share)}

    return Figure(points, rows, drawing.Curves(title, along, quantity, styled_by, panels))


def _cdf(rates: Rates, _: Effort) -> Iterable[Row]:
    for point in map(Point, RECEIVERS):
        for scheme in WITH_AND_WITHOUT:
            sums = np.sort(rates[point][:, SCHEMES.index(scheme)]) * point.data_fraction()
            for rank, total in enumerate(sums, 1):
                labels = {"receiver": point.receiver, "scheme": scheme}
                yield {**labels, "sum_se": total, "value": rank / len(sums)}


def _convergence(_: Rates, effort: Effort) -> Iterable[Row]:
    for receiver, history in convergence(effort).items():
        algorithm = "Algorithm 1" if receiver == CENTRALIZED else "Algorithm 2"
        for update, value in enumerate(history):
            labels = {"algorithm": algorithm, "receiver": receiver, "scheme": SCHEMES[2]}
            yield {**labels, "update": update, "value": value}


def _fronthaul(_: Rates, __: Effort) -> Iterable[Row]:
    for processing, receiver in (("centralized", CENTRALIZED), ("LSFD", MR)):
        for scheme in WITH_AND_WITHOUT:
            for length in range(100, 1001, 50):
                scenario, precoding = cfenv.Scenario(coherence_length=length), scheme == SCHEMES[2]
                total = cfenv.fronthaul_uplink(scenario, receiver, BLOCKS_PER_DROP, precoding)
                total += precoding * cfenv.fronthaul_feedback(scenario, receiver, BLOCKS_PER_DROP)
                labels = {"receiver": processing, "scheme": scheme, "coherence_length": length}
                yield {**labels, "value": total / (length * BLOCKS_PER_DROP)}


_TABLE_POINTS = [Point(receiver, ap_antennas=1) for receiver in (CENTRALIZED, LMMSE, MR)]


def _comparison(rates: Rates, _: Effort) -> Iterable[Row]:
    for point in _TABLE_POINTS:
        setting = point.scenario(), point.receiver, BLOCKS_PER_DROP
        yield {
            "receiver": point.receiver,
            "knowledge": "instantaneous" if point.receiver == CENTRALIZED else "statistical",
            "uplink_with_precoding": round(cfenv.fronthaul_uplink(*setting)),
            "uplink_without_precoding": round(cfenv.fronthaul_uplink(*setting, precoding=False)),
            "feedback": cfenv.fronthaul_feedback(*setting),
            "paper": QUOTED_GAINS[point],
            **_gain(rates[point]),
        }


def _gains(rates: Rates, _: Effort) -> Iterable[Row]:
    for point, quoted in QUOTED_GAINS.items():
        yield {
            **point._asdict(),
            "drops": len(rates[point]),
            "paper": quoted,
            **_gain(rates[point]),
        }


_BY_UE_ANTENNAS = [Point(receiver, ue_antennas=n) for receiver in RECEIVERS for n in ANTENNAS]

FIGURES = {
    "cdf": Figure(
        [Point(receiver) for receiver in RECEIVERS],
        _cdf,
        drawing.Curves("M = 20, K = 10, L = 2, N = 4", "sum_se", "CDF"),
    ),
    "ap-antennas": _sweep(
        "M = 20, K = 10, N = 4",
        [Point(receiver, ap_antennas=n) for receiver in RECEIVERS for n in ANTENNAS],
        "ap_antennas",
        "sum SE (bit/s/Hz)",
    ),
    "ue-antennas": _sweep(
        "M = 20, K = 10, L = 2",
        _BY_UE_ANTENNAS,
        "ue_antennas",
        "average rate (bit/s/Hz)",
        coherence_lengths=[math.inf],
    ),
    "coherence": _sweep(
        "I-WMMSE; M = 20, K = 10, L = 2",
        _BY_UE_ANTENNAS,
        "ue_antennas",
        "average SE (bit/s/Hz)",
        schemes=SCHEMES[2:],
        coherence_lengths=[math.inf, 500, 200],
        styled_by="coherence_length",
    ),
    "aps": _sweep(
        "K = 10, L = 4, N = 4",
        [Point(receiver, m, 10, 4, 4) for receiver in RECEIVERS[1:] for m in range(10, 61, 10)],
        "num_aps",
        "average SE (bit/s/Hz)",
        schemes=SCHEMES[::-1],
    ),
    "fading": _sweep(
        "M = 40, K = 8, L = 2",
        [
            Point(receiver, 40, 8, 2, n, fading)
            for fading in ("weichselberger", "iid")
            for receiver in (CENTRALIZED, MR, MONTE_CARLO)
            for n in ANTENNAS
        ],
        "ue_antennas",
        "average SE (bit/s/Hz)",
        panels="fading",
    ),
    "convergence": Figure(
        [],
        _convergence,
        drawing.Curves(
            "One drop; M = 20, K = 10, L = 2, N = 4",
            "update",
            "sum SE (bit/s/Hz)",
            panels="algorithm",
        ),
    ),
    "fronthaul": Figure(
        [],
        _fronthaul,
        drawing.Curves(
            f"M = 20, K = 10, L = 2, N = 4; {BLOCKS_PER_DROP} blocks a drop",
            "coherence_length",
            "complex scalars per channel use",
            panels="receiver",
        ),
    ),
    "comparison": Figure(_TABLE_POINTS, _comparison, drawing.comparison),
    "gains": Figure(list(QUOTED_GAINS), _gains, drawing.gains),
}
