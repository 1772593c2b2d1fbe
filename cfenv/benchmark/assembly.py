"""From the jobs' records to a stored result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cfenv.benchmark.jobs import Done, was_busy
from cfenv.benchmark.records import CurvePoint, Failure, Run, TaskResult, TrainingBudget
from cfenv.benchmark.results import failure_score
from cfenv.benchmark.scorecards import Record
from cfenv.benchmark.statistics import fifth_percentile
from cfenv.benchmark.suite import SuiteTask
from cfenv.support.arrays import Array
from cfenv.support.parts import parameters_of, written
from cfenv.tasks.task import Task

DECIMALS = 6


def column(records: Sequence[Record], key: str) -> Array:
    """One field of all records."""
    return np.array([record[key] for record in records])


def records_by_run(outputs: Sequence[Record], name: str) -> list[list[Record]]:
    """A submission's records over all of a task's jobs, for each training seed."""
    by_job = [output["runs"][name] for output in outputs]
    return [[record for job in run for record in job] for run in zip(*by_job, strict=True)]


def records_by_cutoff(outputs: Sequence[Record], name: str) -> dict[str, list[Record]]:
    """The records of a submission's cheaper versions over all of a task's jobs, by label."""
    return {
        label: [record for output in outputs for record in output["cutoffs"][name].get(label, [])]
        for label in outputs[0]["cutoffs"][name]
    }


def ue_statistics(per_ue: Array) -> dict[str, Any]:
    """What a result keeps of the UEs' SE, (runs, drops, K)."""
    quantiles = _stored(np.percentile(per_ue, np.arange(101)).clip(min=0))
    return {"fifth_percentile": fifth_percentile(per_ue), "ue_quantiles": quantiles}


def task_result(
    jobs: Sequence[Done],
    name: str,
    budgets: Sequence[TrainingBudget | None],
    suite_task: SuiteTask,
) -> TaskResult:
    """One submission's result from the jobs of one task, in order."""
    labels, outputs = _labels(suite_task.task), [job.output for job in jobs]
    reference = [record for output in outputs for record in output["reference"]]
    for index, record in enumerate(reference):
        if "error" in record:
            policy = labels["reference_policy"]
            raise ValueError(f"the reference {policy} failed on drop {index}: {record['error']}")
    no_precoding = np.concatenate([output["no_precoding"] for output in outputs])
    floors = list(map(failure_score, column(reference, "score"), no_precoding))
    runs = records_by_run(outputs, name)
    curve = []
    for label, records in records_by_cutoff(outputs, name).items():
        beside = reference[: len(records)]
        if (total := column(beside, "score").sum()) > 0:
            percent, ratio = (
                100 * column(records, "score").sum() / total,
                _time(records) / _time(beside),
            )
            scores = _stored(column(records, "score"))
            curve.append(CurvePoint(label=label, percent=percent, time_ratio=ratio, scores=scores))
    return TaskResult(
        runs=tuple(
            _run(*run, floors, list(reference[0]["metrics"]))
            for run in zip(runs, budgets, strict=True)
        ),
        reference=_stored(column(reference, "score")),
        no_precoding=_stored(no_precoding),
        reference_seconds=_time(reference),
        time_ratio=_time([record for run in runs for record in run]) / _time(reference),
        batch_time_ratio=outputs[0]["batches"].get(name, {}).get("ratio"),
        places=places_of([place for output in outputs for place in output["places"]]),
        curve=tuple(curve),
        was_busy=was_busy(jobs),
        split=suite_task.split_name,
        cities=suite_task.task.cities,
        **labels,
        **ue_statistics(np.array([column(records, "per_ue") for records in runs])),
    )


def places_of(places: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """The drops of each place, from each drop's place, if there are several."""
    names = sorted(set(places))
    groups = {name: tuple(i for i, each in enumerate(places) if each == name) for name in names}
    return groups if len(groups) > 1 else {}


def _labels(task: Task) -> dict[str, Any]:
    """What a result says of the task's score, reference and parts."""
    score_name, unit = task.dynamics.score_label(task)
    outside = {
        str(part): f"{type(part).__module__}.{type(part).__name__}, version {part.version}"
        + "".join(f", {key} = {value!r}" for key, value in written(parameters_of(part)).items())
        for part in task.outside_parts()
    }
    return {
        "score_name": score_name,
        "unit": unit,
        "reference_policy": task.reference_policy,
        "reference_knows_more": not task.knowledge.is_complete,
        "parts": outside,
    }


def _stored(values: ArrayLike) -> tuple[float, ...]:
    return tuple((np.round(np.asarray(values), DECIMALS) + 0.0).tolist())


def _time(records: Sequence[Record]) -> float:
    return float(np.median(column(records, "seconds")))


def _run(
    records: list[Record], budget: TrainingBudget | None, floors: list[float], metrics: list[str]
) -> Run:
    scores = [
        floor if "error" in r else r["score"] for r, floor in zip(records, floors, strict=True)
    ]
    return Run(
        scores=_stored(scores),
        metrics={name: _stored([r["metrics"].get(name, 0) for r in records]) for name in metrics},
        seconds=_time(records),
        failures=tuple(
            Failure(drop=i, error=r["error"]) for i, r in enumerate(records) if "error" in r
        ),
        training=budget,
    )
