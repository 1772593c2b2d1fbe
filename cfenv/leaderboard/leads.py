"""What learning has won: a learned policy against the classical policies' front, at equal time.

The front is the best that any mix of classical policies and their cut-offs scores in a mean time.
So a lead moves smoothly with the time, and no cut decides who counts as a rival.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cfenv.benchmark.records import Estimate, TaskResult
from cfenv.benchmark.statistics import paired_scores, scores_by_seed
from cfenv.benchmark.suite import curve_drops, same_fingerprint
from cfenv.leaderboard.board import CLASSICAL, LEARNED, Board, kind_of, percent_of
from cfenv.leaderboard.tables import Cell, Table, figure_cell, time_cell
from cfenv.support.arrays import Array

# A ratio of two times is known to about this factor.
TIME_ERROR = 1.25
# A lead of fewer points than this is not worth the name.
LEVEL = 0.1
_NOTE = (
    "Leads are in points of the reference, over the best classical policy at any cost, and over "
    "the classical front at equal time. That front joins the classical policies and their "
    "cut-offs, with our published ones among them. The interval there also covers an error of a "
    "quarter in the times. The last column says how many times as long the front takes to score "
    "as well. A learned policy is left out if another is both better and quicker, and a lead "
    "from one training seed holds for those weights alone."
)


class Point(NamedTuple):
    """A classical policy or one of its cut-offs."""

    name: str
    time: float
    percent: float
    drops: int
    scores: Array | None  # (drops,); results before format 4 lack those of a cut-off


def points_of(results: Mapping[str, TaskResult]) -> Iterator[Point]:
    """The points of some classical policies. Doing nothing takes no time."""
    for name, result in results.items():
        scores, drops = scores_by_seed(result).mean(0), len(result.reference)
        yield Point(name, result.time_ratio, percent_of(result), drops, scores)
        for each in result.curve:
            own = np.array(each.scores) if each.scores else None
            label = f"{name} ({each.label})"
            yield Point(label, each.time_ratio, each.percent, curve_drops(drops), own)
        nothing = np.array(result.no_precoding)
        yield Point("no-precoding", 0, 100 * nothing.sum() / sum(result.reference), drops, nothing)


def front(points: list[Point]) -> list[Point]:
    """The corners of the points' rising, concave hull, from the quickest on."""
    hull: list[Point] = []
    for point in sorted(points, key=lambda each: (each.time, -each.percent)):
        if hull and point.percent <= hull[-1].percent:
            continue
        while len(hull) > 1 and _slope(hull[-2], point) >= _slope(hull[-2], hull[-1]):
            hull.pop()
        hull.append(point)
    return hull


def _slope(first: Point, second: Point) -> float:
    return (second.percent - first.percent) / (second.time - first.time)


class Contest:
    """A learned policy beside classical `rivals`, which played the same first drops."""

    def __init__(self, learned: TaskResult, rivals: Mapping[str, TaskResult]) -> None:
        self._own, self._time, points = learned, learned.time_ratio, []
        # Each point is moved by what the learned policy scores on its drops, which evens them out.
        for point in points_of(rivals):
            count, percent = min(point.drops, len(learned.reference)), point.percent
            if point.scores is not None:
                percent = 100 * point.scores[:count].sum() / sum(learned.reference[:count])
            points.append(point._replace(percent=percent - percent_of(learned, count), drops=count))
        self._front = front(points)
        self.strongest = max((p for p in points if p.name in rivals), key=lambda p: p.percent)

    def lead_over(self, point: Point) -> Estimate:
        """The learned policy's paired lead over one point."""
        paired = None
        if point.scores is not None:
            own, reference = scores_by_seed(self._own), np.array(self._own.reference)
            drops = slice(point.drops)
            paired = paired_scores(own[:, drops], point.scores[None, drops], reference[drops])[1]
        return paired or Estimate(value=-point.percent, low=-np.inf, high=np.inf)

    @property
    def at_equal_time(self) -> Estimate:
        """The lead over the front, with the errors of the drops, the seeds and the times."""
        factors = {"value": 1, "low": TIME_ERROR, "high": 1 / TIME_ERROR}
        ends = {
            end: sum(
                share * getattr(self.lead_over(point), end) for point, share in self.mix(factor)
            )
            for end, factor in factors.items()
        }
        return Estimate(**ends)

    def mix(self, factor: float = 1) -> list[tuple[Point, float]]:
        """The one or two corners that make the front at `factor` times its time, with shares."""
        times, corners = [point.time for point in self._front], np.eye(len(self._front))
        shares = [float(np.interp(factor * self._time, times, corner)) for corner in corners]
        return [pair for pair in zip(self._front, shares, strict=True) if pair[1] > 0]

    @property
    def time_to_match(self) -> float | None:
        """How many times as long the front takes to score as well, if it ever does."""
        percents, times = zip(*((point.percent, point.time) for point in self._front), strict=True)
        if percents[-1] < -LEVEL:
            return None
        return float(np.interp(-LEVEL, percents, times)) / max(self._time, 1e-9)


def classical_on(board: Board, task: str) -> dict[str, TaskResult]:
    """A task's own classical results, and the published ones that are of the same drops."""
    own = {p: r for p, r in board.results[task].items() if board.kind(task, p) == CLASSICAL}
    first = board.example(task).no_precoding[:1]
    for policy, result in board.published(task).items():
        if kind_of(policy, result) == CLASSICAL and same_fingerprint(
            result.no_precoding[:1], first
        ):
            own[policy] = result
    return own


def _missing_rivals(
    board: Board, task: str, time: float, rivals: Mapping[str, object]
) -> list[str]:
    """The policies that `rivals` lacks, of those on the published front at `time` or its end."""
    ours = {p: r for p, r in board.published(task).items() if kind_of(p, r) == CLASSICAL}
    corners = front(list(points_of(ours)))
    later = int(np.searchsorted([point.time for point in corners], time))
    near = corners[max(later - 1, 1) : later + 1] + corners[-1:]
    return sorted({point.name.partition(" ")[0] for point in near} - rivals.keys())


def leads_table(board: Board) -> Table | None:
    """One row for each task and each of its best learned policies, if there are any."""
    rows = []
    for task, summaries in board.summaries.items():
        quickest, rivals = np.inf, None
        for policy, summary in summaries.items():
            is_learned = board.kind(task, policy) == LEARNED and summary.percent is not None
            if not is_learned or summary.time_ratio >= quickest:
                continue
            quickest, rivals = summary.time_ratio, rivals or classical_on(board, task)
            first = [Cell(task), Cell(policy, "(one seed)" if summary.seeds == 1 else "")]
            if missing := _missing_rivals(board, task, quickest, rivals):
                rows.append([*first, Cell(f"score {' and '.join(missing)} too"), *[Cell("–")] * 4])
            elif rivals:
                contest = Contest(board.results[task][policy], rivals)
                names = (
                    Cell(contest.strongest.name),
                    Cell(" to ".join(p.name for p, _ in contest.mix())),
                )
                leads = contest.lead_over(contest.strongest), contest.at_equal_time
                figures = (figure_cell(lead, 1, "+") for lead in leads)
                rows.append([*first, *names, *figures, time_cell(contest.time_to_match)])
    headings = ["task", "learned", "best classical", "front at its time"]
    headings += ["lead", "at equal time", "time to match"]
    return Table("Learned against classical", _NOTE, headings, rows, 4) if rows else None
