"""`cfenv.sweep`: scores against one or two fields of a task."""

import itertools
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.benchmark.evaluation import Scoring, warn_of_doubts
from cfenv.benchmark.results import Result, html_table, result_path, rounded_time
from cfenv.benchmark.runner import Runner
from cfenv.benchmark.statistics import summarize
from cfenv.benchmark.submissions import submissions_of
from cfenv.benchmark.suite import Suite, named_task, study_suite
from cfenv.benchmark.time_limit import DEFAULT_SECONDS
from cfenv.support.arrays import Array
from cfenv.support.files import refuse_overwrite, write_text
from cfenv.support.parts import Part, parameters_of, written
from cfenv.support.plugins import search_path_restored
from cfenv.support.text import csv_text
from cfenv.support.validation import unknown, whole_number
from cfenv.tasks.task import Config, Task, load_task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 400
_NOT_SCORED = "description", "fast_samples", "action", "shaping", "shaping_discount"
_FIGURES: tuple[str, ...] = "score", "low", "high", "percent", "percent_low", "percent_high"
_FIGURES += "fifth_percentile", "time_ratio", "failures", "seeds", "was_busy"


@dataclass(frozen=True)
class Sweep:
    """What `cfenv.sweep` found.

    Attributes:
        rows: a dict for each policy and point, with "policy", the swept fields, the mean "score"
            between "low" and "high" (95 %), its "percent" of the reference between "percent_low"
            and "percent_high", the UEs' "fifth_percentile", the "time_ratio", the "failures", the
            training "seeds", and whether the machine "was_busy". Where the policy cannot play,
            those are None, and "reason" says why. "drops" names the split and any cities.
        fields: the names of the swept fields.
        label: the score's name and unit.
        scores: for each row, every drop's score, (drops,), or None where the policy cannot play.
    """

    rows: list[dict[str, Any]]
    fields: tuple[str, ...]
    label: str
    scores: list[Array | None]

    def plot(self, y: str = "score") -> "Figure":
        """The curves over the first field, with their intervals, as wide as a paper's column.

        Args:
            y: the "score", or its "percent" of the reference. That is paired drop by drop, so its
                intervals are far narrower.
        """
        from cfenv.benchmark.study_plots import sweep_figure

        if y not in ("score", "percent"):
            raise unknown("y", y, ("score", "percent"))
        if y == "score":
            return sweep_figure(self.rows, self.fields, _FIGURES[:3], self.label)
        return sweep_figure(self.rows, self.fields, _FIGURES[3:6], "% of the reference")

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """The rows as the text of a CSV file, which is also written if a `path` is given."""
        text = csv_text([list(self.rows[0]), *(list(row.values()) for row in self.rows)])
        if path is not None:
            refuse_overwrite(Path(path), overwrite)
            write_text(Path(path), text)
        return text

    @property
    def table(self) -> list[list[str]]:
        """The scores as texts, with their headings first."""
        rows = [["policy", *self.fields, self.label, "on"]]
        for row in self.rows:
            score = row["reason"] or "{score:.3f} [{low:.3f}, {high:.3f}]".format(**row)
            score += f", {row['failures']} failed" if row["failures"] else ""
            values = (str(row[field]) for field in self.fields)
            rows.append([row["policy"], *values, score, row["drops"]])
        return rows

    def __repr__(self) -> str:
        return "\n".join(map(", ".join, self.table))

    def _repr_html_(self) -> str:
        return html_table(self.table)


def sweep(
    *policies: object,
    task: Config = "lsfd-mr",
    over: Mapping[str, Iterable[object]],
    drops: int | None = None,
    split: str = "validation",
    scoring_samples: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    time_limit: float = DEFAULT_SECONDS,
    as_seeds: bool = False,
) -> Sweep:
    """Score policies and solvers while one or two fields of a task vary. All play the same drops.

    Args:
        policies: what `cfenv.evaluate` takes. A solver plays its last iterate.
        task: a task, its name or its file.
        over: the values of each field, such as `{"num_aps": [10, 20, 40]}`. A name such as
            "objective.least" stands for a parameter of one of the task's parts.
        drops: how many at each point; 100 by default.
        split: "validation", "test" for a final figure, or the drops of the "paper"'s figures.
        scoring_samples: the hidden samples on which a sampled receiver scores; 2048 by default.
        out: a folder for the CSV file and the figure. With it, the same call resumes.
        overwrite, workers, scheduler, progress, time_limit, as_seeds: as for `cfenv.evaluate`.

    Returns:
        The `rows`, with a `plot` and `to_csv`.
    """
    runner = Runner(out, overwrite, workers, scheduler, progress)
    with search_path_restored():
        name, base = named_task(task)
        points = _points(over)
        tasks = {label: _changed(base, changes) for label, changes in points.items()}
        _refuse_flat_lines(over, tasks.values())
        suite = study_suite(tasks, split, drops, 100)
        if scoring_samples is not None:
            samples = whole_number("scoring_samples", scoring_samples, 1)
            moved = {k: replace(each, scoring_samples=samples) for k, each in suite.tasks.items()}
            suite = replace(suite, tasks=moved)
        scoring = Scoring(submissions_of(policies, as_seeds=as_seeds), suite, (), time_limit)
        stem = result_path(Path(out or ""), "sweep", name, *over)
        paths = {kind: stem.with_suffix(f".{kind}") for kind in ("csv", "pdf", "png")}
        definition = out is not None and ["sweep", scoring.definition]
        with runner.saving(definition, paths.values()) as journal:
            scored = scoring.run(runner, f"sweeping {name}", journal)
            swept = _sweep_of([each.result for each in scored], points, suite)
            if journal is not None:
                from cfenv.support.figures import render

                for kind, path in paths.items():
                    data = swept.to_csv().encode() if kind == "csv" else render(swept.plot(), kind)
                    journal.publish(path, data)
    warn_of_doubts(scored)
    return swept


def _sweep_of(results: list[Result], points: dict[str, dict[str, object]], suite: Suite) -> Sweep:
    rows, scores = [], list[Array | None]()
    for result, (label, changes) in itertools.product(results, points.items()):
        rows.append(_row(result, label, changes) | {"drops": suite.tasks[label].drops_label})
        own = result.tasks.get(label)
        scores.append(np.mean([run.scores for run in own.runs], 0) if own else None)
    labels = {f"{t.score_name} ({t.unit})" for result in results for t in result.tasks.values()}
    return Sweep(rows, tuple(changes), labels.pop() if len(labels) == 1 else "score", scores)


def _changed(base: Task, changes: dict[str, object]) -> Task:
    """The task at one point."""
    task = load_task(base, **{field: value for field, value in changes.items() if "." not in field})
    for name in (name for name in changes if "." in name):
        field, _, parameter = name.partition(".")
        part = getattr(task, field, None)
        if not isinstance(part, Part):
            raise ValueError(f"over has {name!r}, but {field!r} is no part: name a field alone")
        if parameter not in (parameters := parameters_of(part)):
            raise unknown(f"parameter of the {field} {part.name}:", parameter, parameters)
        task = load_task(task, **{field: type(part)(**parameters | {parameter: changes[name]})})
    return task


def _points(over: Mapping[str, Iterable[object]]) -> dict[str, dict[str, object]]:
    """Each point's changes to the task, by its label."""
    if not isinstance(over, Mapping) or len(over) not in (1, 2):
        raise ValueError(
            f"over is {over!r}: give one or two fields, such as {{'num_aps': [10, 20]}}"
        )
    axes = []
    for field, given in over.items():
        is_many = isinstance(given, Iterable) and not isinstance(given, str)
        values = list(itertools.islice(given, MAX_POINTS + 1)) if is_many else []
        if not values or len({repr(_shown(value)) for value in values}) < len(values):
            raise ValueError(f"over[{field!r}] is {given!r}: give a list of different values")
        axes.append([(field, value) for value in values])
    points = list(map(dict, itertools.islice(itertools.product(*axes), MAX_POINTS + 1)))
    if len(points) > MAX_POINTS:
        raise ValueError(f"over has more than {MAX_POINTS} points: sweep fewer at a time")
    return {" ".join(f"{k}={_shown(v)}" for k, v in point.items()): point for point in points}


def _refuse_flat_lines(fields: Iterable[str], tasks: Collection[Task]) -> None:
    """Refuse a field that is valid in the tasks, but changes no score of the benchmark's."""
    for field in fields:
        is_idle = field == "samples" and not any(t.receiver.is_sampled for t in tasks)
        if is_idle or field in _NOT_SCORED:
            raise ValueError(
                f"over has {field!r}, which changes no score here: sweep another field"
            )


def _shown(value: object) -> object:
    plain = written(value)
    return (
        repr(value)
        if isinstance(value, Part)
        else str(plain)
        if isinstance(plain, list | dict)
        else plain
    )


def _row(result: Result, label: str, changes: dict[str, object]) -> dict[str, Any]:
    row = {"policy": result.policy} | {field: _shown(value) for field, value in changes.items()}
    if label not in result.tasks:
        reason = result.not_covered.get(label, "another policy leads at this point")
        return row | dict.fromkeys(_FIGURES) | {"reason": reason}
    found = summarize(result.tasks[label])
    percent = [getattr(found.percent, end, None) for end in ("value", "low", "high")]
    figures = [found.score.value, found.score.low, found.score.high, *percent]
    figures += [found.fifth_percentile.value, rounded_time(found.time_ratio), found.failures]
    figures += [found.seeds, result.tasks[label].was_busy]
    return row | dict(zip(_FIGURES, figures, strict=True)) | {"reason": ""}
