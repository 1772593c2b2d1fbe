"""`cfenv.compare`: whether one policy is better than another."""

import os
from dataclasses import dataclass

from cfenv.benchmark.admission import require_comparable
from cfenv.benchmark.published import results_of
from cfenv.benchmark.records import ONE_TRAINING, Estimate
from cfenv.benchmark.results import Result, estimate_text, html_table
from cfenv.benchmark.statistics import paired_difference


@dataclass(frozen=True)
class Difference:
    """How much the first policy scores above the second on one task, with 95 % intervals.

    Attributes:
        score: in the task's own `unit`.
        points: in % of the reference, or None if that has no positive score.
        unit: such as "bit/s/Hz".
        drops: which were played, in words.
        trained_once: the learned policies of the two that have one training seed. The intervals
            then hold for those weights alone, and not for the method.
        failed: those of the two that failed on some drops, and earn nothing there.
    """

    score: Estimate
    points: Estimate | None
    unit: str
    drops: str = ""
    trained_once: tuple[str, ...] = ()
    failed: tuple[str, ...] = ()

    @property
    def is_certain(self) -> bool:
        """Whether one method is surely better. One training seed can never show that."""
        return not self.trained_once and (self.score.low > 0 or self.score.high < 0)


class Comparison(dict[str, Difference]):
    """The `Difference` of two policies, by task. A notebook shows it as a table."""

    def __init__(self, first: str, second: str, by_task: dict[str, Difference]) -> None:
        super().__init__(by_task)
        self.first, self.second = first, second

    def __reduce__(self) -> tuple[type, tuple[str, str, dict[str, Difference]]]:
        return type(self), (self.first, self.second, dict(self))

    @property
    def rows(self) -> list[list[str]]:
        """The table, with its headings first."""
        rows = [["task", "difference", "unit", "in % of the reference", "on", "better"]]
        for task, each in self.items():
            better = self.first if each.score.value > 0 else self.second
            score, points = estimate_text(each.score, 3, "+"), estimate_text(each.points, 2, "+")
            verdict = better if each.is_certain else "cannot tell"
            if each.trained_once:
                verdict += f" ({' and '.join(each.trained_once)}: {ONE_TRAINING})"
            if each.failed:
                verdict += f" ({' and '.join(each.failed)} failed on some drops)"
            rows.append([task, score, each.unit, points, each.drops, verdict])
        return rows

    def __str__(self) -> str:
        lines = [
            f"{task}: {score} {unit}, {points} points, on {drops}; better: {better}"
            for task, score, unit, points, drops, better in self.rows[1:]
        ]
        return "\n".join([f"{self.first} minus {self.second}", *lines])

    def _repr_html_(self) -> str:
        return html_table(self.rows)


def compare(
    first: Result | str | os.PathLike[str], second: Result | str | os.PathLike[str]
) -> Comparison:
    """The paired difference of two policies, on each task that both were scored on.

    Both played the same drops, so a difference can be certain although their own intervals overlap.
    A policy that states a training budget needs two seeds or more for a verdict.

    Args:
        first: a result of `cfenv.evaluate`, its file, or a shipped policy's name, which stands
            for its published result.
        second: another, of the same suite.

    Returns:
        For each task, how much `first` scores above `second`.
    """
    results = results_of([first, second])
    if len(results) != 2:
        raise ValueError(f"first and second hold {len(results)} results: give one result as each")
    one, other = results
    by_task = {}
    for task in (task for task in one.tasks if task in other.tasks):
        pair = one.tasks[task], other.tasks[task]
        require_comparable(results, task)
        once = tuple(each.policy for each in (one, other) if each.tasks[task].is_one_training)
        failed = tuple(each.policy for each in results if each.tasks[task].failures)
        labels = pair[0].unit, pair[0].drops_label
        by_task[task] = Difference(*paired_difference(*pair), *labels, once, failed)
    if not by_task:
        raise ValueError(
            f"{one.policy} and {other.policy} share no task: score both on the same suite"
        )
    return Comparison(one.policy, other.policy, by_task)
