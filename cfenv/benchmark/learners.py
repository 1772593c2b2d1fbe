"""Learners' results as rows, as a ranking and as curves."""

from collections.abc import Iterable
from functools import cached_property
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

from cfenv.benchmark.admission import find_suite
from cfenv.benchmark.records import Estimate
from cfenv.benchmark.results import Result, Results, estimate_text, html_table
from cfenv.benchmark.statistics import learning_score
from cfenv.support.meter import TRACKS, Track

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Standing(NamedTuple):
    """One learner at one budget. `score` is the mean over the tasks that the run has."""

    learner: str
    budget: int
    track: Track
    score: Estimate
    result: Result


class Learning:
    """What `cfenv.evaluate_learner` found.

    A task's score runs from doing nothing, at 0, to its best published policy, at 100. Outside
    `learning-v1`, the reference is at 100.

    Attributes:
        results: one `Result` for each learner and budget, named like "reinforce-10000".
    """

    def __init__(self, results: Iterable[Result]) -> None:
        self.results = Results(results)
        suite = find_suite(self.results[0])
        self._best = {name: each.best for name, each in suite.tasks.items()} if suite else {}
        held = {task for result in self.results for task in (*result.tasks, *result.not_covered)}
        self._tasks = [task for task in self.results[0].suite_tasks if task in held]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each training run.

        It has the "learner", "task", "seed" and "budget", the "rewards" really used, the "track",
        the "score", the "percent" of the reference, the "seconds" of training, and the "forms".
        """
        rows = []
        for task, own in (pair for result in self.results for pair in result.tasks.items()):
            nothing, reference = fmean(own.no_precoding), fmean(own.reference)
            gap = self._best.get(task, 100) / 100 * reference - nothing
            for run in own.runs:
                if run.entry and run.training:
                    mean = fmean(run.scores)
                    figures = {"score": 100 * (mean - nothing) / gap if gap > 0 else None}
                    figures["percent"] = 100 * mean / reference if reference > 0 else None
                    used = run.training.model_dump(include={"seed", "rewards", "seconds"})
                    rows.append({"task": task, **dict(run.entry), **used, **figures})
        return rows

    @cached_property
    def standings(self) -> list[Standing]:
        """By track, then from the largest budget and the best score down.

        A learner's track is the highest of all its runs. One that lacks a task is left out.
        """
        standings, rows = [], self.rows
        for result in self.results:
            entry = next(iter(result.tasks.values())).runs[0].entry
            if entry and {*result.tasks, *result.not_covered} >= {*self._tasks}:
                tracks = (row["track"] for row in rows if row["learner"] == entry.learner)
                tops = [(own, self._best.get(task, 100)) for task, own in result.tasks.items()]
                score = learning_score(tops, len(self._tasks))
                track = max(tracks, key=TRACKS.index)
                standings.append(Standing(entry.learner, entry.budget, track, score, result))
        return sorted(standings, key=lambda s: (TRACKS.index(s.track), -s.budget, -s.score.value))

    @property
    def table(self) -> list[list[str]]:
        """The ranking as texts, with its headings first. Brackets hold the % of the reference."""
        table = [["track", "learner", "rewards", "score", *self._tasks, "seeds", "minutes"]]
        for learner, budget, track, score, _ in self.standings:
            rows = [r for r in self.rows if (r["learner"], r["budget"]) == (learner, budget)]
            cells = [track, learner, f"{budget:,}", estimate_text(score)]
            for task in self._tasks:
                own = [(r["score"], r["percent"]) for r in rows if r["task"] == task]
                is_known = own and None not in own[0]
                cells.append(
                    "{:z.0f} ({:.1f} %)".format(*map(fmean, zip(*own, strict=True)))
                    if is_known
                    else "–"
                )
            seeds = len({row["seed"] for row in rows})
            table.append(
                [*cells, str(seeds), f"{sum(r['seconds'] for r in rows) / seeds / 60:.1f}"]
            )
        return table

    @property
    def drops_label(self) -> str:
        """Which drops were played, in words."""
        labels = {
            task: own.drops_label for each in self.results for task, own in each.tasks.items()
        }
        return " ".join(f"{task}: {label}." for task, label in labels.items())

    def plot(self, columns: float = 1) -> "Figure":
        """Each learner's mean score against its budget, so many of a paper's `columns` wide."""
        from cfenv.benchmark.study_plots import learning_figure

        return learning_figure(self.standings, columns)

    def __repr__(self) -> str:
        return "\n".join([*map(" | ".join, self.table), self.drops_label])

    def _repr_html_(self) -> str:
        return html_table(self.table) + html_table([[self.drops_label]])
