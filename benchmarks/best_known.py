"""Search long on the first test drops of each task that is one problem with exact knowledge.

It writes leaderboard/best-known, and skips the tasks that are already there.
"""

import json
from functools import partial

import numpy as np

import cfenv
import cfenv_baselines as baselines
from cfenv.benchmark import best_known
from cfenv.benchmark.jobs import single_threaded
from cfenv.benchmark.rollouts import replay
from cfenv.benchmark.suite import SuiteTask, load_suite
from cfenv.envs.solvers import action_for
from cfenv.support.files import write_text

SUITES = "core-v1", "field-v1", "city-v1", "frontier-v2"
DROPS, STARTS = 20, 64
# The drops and starts where one start takes long.
SLOWER = {"max-min": (10, 16), "large": (5, 16), "joint-pilots": (10, 8), "fronthaul": (10, 8)}
SLOWER |= {
    "lsfd-lmmse": (5, 4),
    "city-lmmse": (5, 4),
    "free-pilots": (4, 3),
    "power-control": (20, 1),
}


def from_one_start(problem: cfenv.Problem, task: cfenv.Task, start: int) -> dict[str, object]:
    """The decision that the strongest solver reaches. The first start is its usual one."""
    initial = baselines.random_precoders(problem.network, start) if start else None
    if task.choices:
        keys = [choice.key for choice in task.choices]
        found = baselines.choice_ascent(problem, keys, 300, seed=start)
    elif task.joint_pilots:
        found = baselines.joint_ascent(problem, restarts=4, rounds=6, seed=start)
    elif problem.goal.is_weighted_sum and problem.decoder.noise is None:
        # Every fourth start also switches UEs off and on.
        near = (
            baselines.iwmmse_fast(problem, 500, 1e-7, initial)
            if start % 4
            else baselines.iwmmse_search(problem, 8, start)
        )
        found = baselines.gradient_ascent(problem, 50, 1e-9, near.precoders)
        found = max(found, near, key=lambda each: each.objective)
    elif problem.decoder.noise is not None:
        near = baselines.iwmmse_fast(problem, 10, initial=initial)
        found = baselines.gradient_ascent(
            problem, 60, 1e-6, 0.95 * near.precoders + 0.05 * problem.network.no_precoding()
        )
    else:
        found = baselines.gradient_ascent(problem, 200, 1e-9, initial)
    return {"precoders": found.precoders, "pilot_precoders": found.pilot_precoders, **found.choices}


def search(suite_task: SuiteTask, index: int, starts: int) -> list[float]:
    """Each start's score on one drop. A sampled receiver never sees the samples behind that."""
    drop, task = suite_task.drop(index), suite_task.task
    problem = cfenv.problem_from_observation(drop.observation(), task, samples=4 * task.samples)
    with single_threaded():
        found = (from_one_start(problem, task, start) for start in range(starts))
        return [drop.score(action_for(each, problem, task))[0] for each in found]


if __name__ == "__main__":
    for name, suite_task in (pair for suite in SUITES for pair in load_suite(suite).tasks.items()):
        if (path := best_known.path_of(name)).exists():
            continue
        (drops, starts), task = SLOWER.get(name, (DROPS, STARTS)), suite_task.task
        jobs = [partial(search, suite_task, index, starts) for index in range(drops)]
        scores = np.array([job() for job in jobs])
        found = best_known.BestKnown(
            values=scores.max(1).round(6),
            no_precoding=[round(replay(suite_task.drop(index)).score, 6) for index in range(drops)],
            starts=starts,
            reached=(scores >= (1 - best_known.REACHED) * scores.max(1, keepdims=True)).sum(1),
            # With one antenna at each UE, the textbook's fixed point gives the max-min optimum.
            is_optimum=task.objective.is_max_min and task.ue_antennas == 1,
        )
        fields = {"format_version": best_known.FORMAT_VERSION, **found.model_dump()}
        write_text(path, json.dumps(fields) + "\n")
        print(f"{name}: {np.mean(found.reached):.1f} of {starts} starts reach the best", flush=True)
