"""From the jobs' records to a stored result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.benchmark.hardware import hardware as hardware
from cfenv.benchmark.results import CurvePoint, Failure, Run, TaskResult, TrainingBudget
from cfenv.benchmark.scoring import REFERENCE, Record
from cfenv.benchmark.statistics import fifth_percentile

DECIMALS = 6


def column(records: Sequence[Record], key: str) -> Array:
    """One field of all records."""
    return np.array([record[key] for record in records])


def records_by_run(outputs: Sequence[dict[str, Any]], name: str) -> list[list[Record]]:
    """An entrant's records over all of a task's jobs, for each training seed."""
    by_job = [output["runs"][name] for output in outputs]
    return [[record for job in run for record in job] for run in zip(*by_job, strict=True)]


def records_by_cutoff(outputs: Sequence[dict[str, Any]], name: str) -> dict[str, list[Record]]:
    """The records of an entrant's cheaper versions over all of a task's jobs, by label."""
    return {
        label: [record for output in outputs for record in output["cutoffs"][name].get(label, [])]
        for label in outputs[0]["cutoffs"][name]
    }


def ue_statistics(per_ue: Array) -> dict[str, Any]:
    """What a result keeps of the UEs' SE, (runs, drops, K)."""
    quantiles = _stored(np.percentile(per_ue, np.arange(101)))
    return {"fifth_percentile": fifth_percentile(per_ue), "ue_quantiles": quantiles}


def task_result(
    outputs: Sequence[dict[str, Any]], name: str, budgets: Sequence[TrainingBudget | None]
) -> TaskResult:
    """One entrant's result from the outputs of one task's jobs, in order."""
    reference = [record for output in outputs for record in output["reference"]]
    for index, record in enumerate(reference):
        if "error" in record:
            raise ValueError(f"the reference {REFERENCE} failed on drop {index}: {record['error']}")
    runs = records_by_run(outputs, name)
    curve = []
    for label, records in records_by_cutoff(outputs, name).items():
        beside = reference[: len(records)]
        share = column(records, "score").sum() / max(column(beside, "score").sum(), 1e-300)
        curve.append(
            CurvePoint(label=label, percent=100 * share, time_ratio=_time(records) / _time(beside))
        )
    return TaskResult(
        runs=tuple(map(_run, runs, budgets)),
        reference=_stored(column(reference, "score")),
        no_precoding=_stored(np.concatenate([o["no_precoding"] for o in outputs])),
        reference_seconds=_time(reference),
        time_ratio=_time([record for run in runs for record in run]) / _time(reference),
        curve=tuple(curve),
        **ue_statistics(np.array([column(records, "per_ue") for records in runs])),
    )


def _stored(values: Array) -> tuple[float, ...]:
    return tuple(values.round(DECIMALS).clip(min=0).tolist())


def _time(records: Sequence[Record]) -> float:
    return float(np.median(column(records, "seconds")))


def _run(records: list[Record], budget: TrainingBudget | None) -> Run:
    return Run(
        scores=_stored(column(records, "score")),
        seconds=_time(records),
        failures=tuple(
            Failure(drop=i, error=r["error"]) for i, r in enumerate(records) if "error" in r
        ),
        training=budget,
    )
