"""`cfenv verify`: scoring a result's kept actions again."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cfenv.arrays import Array
from cfenv.benchmark.assembly import ue_statistics
from cfenv.benchmark.results import FORMAT_VERSION, TaskResult, actions_path, load_result
from cfenv.benchmark.scoring import REFERENCE
from cfenv.benchmark.suite import Part, load_suite
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.io.files import check_version
from cfenv.io.variables import VariableFile
from cfenv.policies import load_policy

TOLERANCE = 1e-5
# On another processor I-WMMSE may stop one update earlier or later.
REFERENCE_TOLERANCE = 1e-3


def verify(path: str | os.PathLike[str], suite: str | os.PathLike[str] | None = None) -> list[str]:
    """Every way in which a result differs from a new scoring of its actions; empty if none.

    Decision times cannot be verified. `suite` says where a private suite is now.
    """
    result, kept = load_result(path), actions_path(Path(path))
    if not kept.is_file():
        raise ValueError(f"{kept} does not exist: evaluate again with --keep-actions")
    loaded = load_suite(suite or result.suite_source, result.suite_tasks)
    if loaded.fingerprint != result.suite_fingerprint:
        raise ValueError(
            f"{path} is from suite {result.suite_fingerprint}, and {loaded.name} here is "
            f"{loaded.fingerprint}: give the suite that it was scored on with --suite"
        )
    parts, file = loaded.select(list(result.tasks)), VariableFile(kept)
    check_version(kept, file.read("format_version").item(), FORMAT_VERSION)
    faults = []
    for name, claimed in result.tasks.items():
        part, key = parts[name], result.actions_key(name)
        shape = (len(claimed.runs), part.drops, part.task.action_size)
        if file.shapes.get(key) != shape or len(claimed.reference) != part.drops:
            faults.append(f"{name}: the scores and actions do not cover all {part.drops} drops")
        else:
            faults += [f"{name}: {fault}" for fault in _rescore(part, claimed, file.read(key))]
    return faults


def _rescore(part: Part, claimed: TaskResult, actions: Array) -> list[str]:
    reference_policy = load_policy(REFERENCE, CellFreeUplinkEnv(part.task, observation="full"))
    failed = {(i, failure.drop) for i, run in enumerate(claimed.runs) for failure in run.failures}
    scores, per_ue = np.zeros(actions.shape[:2]), np.zeros((*actions.shape[:2], part.task.num_ues))
    reference, no_precoding = np.zeros(part.drops), np.zeros(part.drops)
    for index in range(part.drops):
        drop = part.drop(index)
        reference[index] = drop.score(reference_policy(drop.observation()))[0]
        no_precoding[index] = drop.score(np.zeros(part.task.action_size))[0]
        for run in range(len(actions)):
            if (run, index) not in failed:
                scores[run, index], per_ue[run, index] = drop.score(actions[run, index])

    statistics = ue_statistics(per_ue)
    faults = [
        *(
            _compare(f"run {i} on drop", run.scores, scores[i])
            for i, run in enumerate(claimed.runs)
        ),
        _compare("I-WMMSE on drop", claimed.reference, reference, REFERENCE_TOLERANCE),
        _compare("I-WMMSE's mean, entry", [np.mean(claimed.reference)], [reference.mean()], 1e-4),
        _compare("no precoding on drop", claimed.no_precoding, no_precoding),
        _compare("the UEs' SE at percentile", claimed.ue_quantiles, statistics["ue_quantiles"]),
        _compare(
            "the 5th percentile, entry",
            [claimed.fifth_percentile.value],
            [statistics["fifth_percentile"].value],
        ),
    ]
    return [fault for fault in faults if fault]


def _compare(what: str, claimed: ArrayLike, found: ArrayLike, tolerance: float = TOLERANCE) -> str:
    stated, actual = np.asarray(claimed), np.asarray(found)
    wrong = np.flatnonzero(~np.isclose(stated, actual, rtol=tolerance, atol=TOLERANCE))
    if not len(wrong):
        return ""
    first = wrong[0]
    return (
        f"{what} {first} is stated as {stated[first]:.6f} but scores {actual[first]:.6f} "
        f"({len(wrong)} differ)"
    )
