"""A result: one policy's scores on one suite, stored as one versioned JSON file."""

import hashlib
import html
import json
import math
import os
import re
from pathlib import Path
from statistics import fmean
from typing import Annotated, Self

from pydantic import Field, JsonValue, model_validator

from cfenv.benchmark.records import ONE_TRAINING, Estimate, TaskResult
from cfenv.benchmark.statistics import summarize
from cfenv.support import configs, plugins
from cfenv.support.files import read_stored, refuse_overwrite, write_text
from cfenv.support.validation import Count, Settings, unknown

FORMAT_VERSION = 6
MAX_BYTES = 200_000_000
# Time ratios move by about a fifth from run to run, so they are shown in steps of that size.
_TIME_STEPS = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10)


class Result(Settings):
    """What `cfenv evaluate` writes and `cfenv leaderboard` reads."""

    policy: Annotated[str, Field(min_length=1, max_length=200)]
    """The policy's name on the leaderboard."""
    suite: str
    """The suite's name."""
    suite_source: str
    """What `load_suite` opens the suite from."""
    suite_fingerprint: str
    """The hash of the suite's definition."""
    suite_tasks: tuple[str, ...]
    """The names of all of the suite's tasks."""
    package_version: str
    """The version of cfenv that scored it."""
    command: str
    """The command that made it."""
    hardware: dict[str, str]
    """The processor and the libraries' versions."""
    tasks: dict[str, TaskResult]
    """The scores on each drop, by task. `summarize` turns one task's into figures."""
    not_covered: dict[str, str] = Field(default_factory=dict)
    """The tasks that the policy refused, each with the reason."""
    policy_version: Count = 1
    """The policy's version, which rises whenever its play changes."""
    is_registered: bool | None = None
    """Whether the policy is the registered one of its name. Formats before 4 do not say."""
    task_fields: dict[str, dict[str, JsonValue]] = Field(default_factory=dict)
    """If there is no suite's file, each task's fields that differ from the defaults."""

    @model_validator(mode="after")
    def _check_tasks(self) -> Self:
        for task in self.tasks.keys() - set(self.suite_tasks):
            raise unknown("task", task, self.suite_tasks)
        return self

    @property
    def is_of_registered_policy(self) -> bool:
        """Whether its name stands for a policy here, and is not just that of a user's run."""
        if self.is_registered is None:
            is_named = re.search(rf"[ ']{re.escape(self.policy)}(?![\w/.-])", self.command)
            return bool(is_named) and self.policy in plugins.registered("policies")
        return self.is_registered and self.policy in plugins.registered("policies")

    @property
    def is_of_a_learner(self) -> bool:
        """Whether `cfenv.evaluate_learner` made it."""
        return any(run.entry for task in self.tasks.values() for run in task.runs)

    def actions_key(self, task: str) -> str:
        """The name of a task's actions, (runs, drops, action size), in the actions file."""
        return f"task_{self.suite_tasks.index(task)}"

    def cutoff_key(self, task: str) -> str:
        """The name of the actions behind a task's curve, (points, first drops, action size)."""
        return f"{self.actions_key(task)}_curve"

    def __str__(self) -> str:
        def line(name: str, task: TaskResult) -> str:
            mean = task.mean
            share = (
                f", {100 * mean / fmean(task.reference):.1f} % of {task.reference_label}"
                if fmean(task.reference) > 0
                else ""
            )
            failed = f", {len(task.failures)} drops failed" if task.failures else ""
            score = f"{mean:.2f} {task.unit}{share}{failed}"
            return f"{self.policy} on {name}: {score} ({task.drops_label})"

        return "\n".join(line(name, task) for name, task in self.tasks.items())

    def __repr__(self) -> str:
        return f"<Result of {self.policy} on {self.suite}: {', '.join(self.tasks) or 'no task'}>"

    def _repr_html_(self) -> str:
        return Results([self])._repr_html_()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result atomically."""
        refuse_overwrite(Path(path), overwrite)
        write_text(Path(path), self.to_text())

    def to_text(self) -> str:
        """The text of the result's file."""
        fields = {"format_version": FORMAT_VERSION, **self.model_dump(mode="json")}
        text = json.dumps(fields, indent=1, ensure_ascii=False)
        # One line for each list of numbers keeps the file readable and small.
        return re.sub(r"\[\n[-+\d.e,\s]+\]", lambda found: "".join(found[0].split()), text) + "\n"


class Results(list[Result]):
    """A list of results. It prints a line for each task, and a notebook shows it as a table."""

    def __repr__(self) -> str:
        return "\n".join(str(result) or f"{result.policy} covers no task" for result in self)

    def _repr_html_(self) -> str:
        rows = [["policy", "task", "score", "unit", "% of the reference", "time ratio", "failed"]]
        rows[0].append("on")
        for result in self:
            for name, task in result.tasks.items():
                summary = summarize(task)
                score, percent = estimate_text(summary.score, 2), estimate_text(summary.percent)
                figures = [percent, time_text(task.time_ratio), str(len(task.failures))]
                basis = (
                    f"{task.drops_label}; {ONE_TRAINING}"
                    if task.is_one_training
                    else task.drops_label
                )
                rows.append([result.policy, name, score, task.unit, *figures, basis])
        return html_table(rows)


def estimate_text(estimate: Estimate | None, decimals: int = 1, sign: str = "") -> str:
    """A value and its interval, which is rounded outwards. An exact value has none."""
    if estimate is None:
        return "–"
    form, scale = f"{sign}z.{decimals}f", 10**decimals
    if not math.isfinite(estimate.high - estimate.low):
        return f"{estimate.value:{form}} [no interval]"
    if estimate.low == estimate.high:
        return f"{estimate.value:{form}}"
    low, high = math.floor(estimate.low * scale) / scale, math.ceil(estimate.high * scale) / scale
    return f"{estimate.value:{form}} [{low:{form}}, {high:{form}}]"


def html_table(rows: list[list[str]]) -> str:
    """A notebook's table, whose first row holds the headings."""
    lines = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def rounded_time(ratio: float) -> float:
    """A time ratio, no more precisely than it is known."""
    if ratio <= 0:
        return 0.0
    unit = 10.0 ** math.floor(math.log10(ratio))
    nearest = min(_TIME_STEPS, key=lambda step: abs(math.log(step * unit / ratio)))
    return float(f"{nearest * unit:.2g}")


def time_text(ratio: float) -> str:
    """A time ratio as tables show it."""
    return "< 0.01" if rounded_time(ratio) < 0.01 else f"{rounded_time(ratio):g}"


def failure_score(reference: float, no_precoding: float) -> float:
    """A failed drop's score: zero, or the worse of these two where that is negative."""
    return min(0.0, reference, no_precoding)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result file.

    Args:
        path: a JSON file from `cfenv evaluate`, of any released format.

    Returns:
        The result.
    """
    return _with_splits(
        read_stored(Result, Path(path), FORMAT_VERSION, MAX_BYTES, "evaluate again")
    )


def _with_splits(result: Result) -> Result:
    """A result of a format before 5 gets its split, if it is of one of our suites."""
    source = result.suite_source.partition("?")[0]
    if any(task.split for task in result.tasks.values()) or source not in configs.names("suites"):
        return result
    own = configs.read(configs.find("suites", source))["split"]
    split = {"split": own if result.suite == source else "validation"}
    tasks = {name: task.model_copy(update=split) for name, task in result.tasks.items()}
    return result.model_copy(update={"tasks": tasks})


def result_path(folder: Path, policy: str, suite: str, *tasks: str) -> Path:
    """Where a result goes, for a suite or some `tasks` of it. Unsafe names get a hash."""
    names = []
    for name in (policy, suite, *(["_".join(tasks)] if tasks else [])):
        safe = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
        tag = hashlib.sha256(name.encode()).hexdigest()[:6]
        names.append(safe if safe == name else f"{safe}-{tag}".lstrip("-"))
    return folder / f"{'.'.join(names)}.json"


def actions_path(result_file: Path) -> Path:
    """Where a result's actions are kept."""
    return result_file.with_suffix(".actions.npz")


def result_files(folder: Path) -> list[Path]:
    """The result files in a folder."""
    return sorted(path for path in folder.glob("*.json") if not path.name.startswith("."))


def read_results(folder: Path) -> list[Result]:
    """The results in a folder."""
    files = result_files(folder)
    if not files:
        raise ValueError(f"{folder} holds no results: run `cfenv evaluate POLICY --out {folder}`")
    return [load_result(path) for path in files]
