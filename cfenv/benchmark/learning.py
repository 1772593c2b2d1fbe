"""`cfenv.evaluate_learner`: training on a budget of rewards, and scoring what has been learned."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import TypeAlias

import numpy as np

from cfenv.benchmark import assembly, cautions
from cfenv.benchmark.evaluation import new_result, store
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.jobs import Done, Job, same_play, single_threaded
from cfenv.benchmark.learners import Learning
from cfenv.benchmark.locality import check_locality
from cfenv.benchmark.records import Entry, TrainingBudget
from cfenv.benchmark.results import Result, result_path
from cfenv.benchmark.runner import Runner
from cfenv.benchmark.scorecards import Record, Scorecard
from cfenv.benchmark.scoring import ScoringJob
from cfenv.benchmark.submissions import Submission
from cfenv.benchmark.suite import Suite, SuiteTask, load_suite
from cfenv.benchmark.time_limit import DEFAULT_SECONDS, checked_limit
from cfenv.envs.methods import method_of
from cfenv.envs.solvers import name_of
from cfenv.support import plugins
from cfenv.support.meter import Meter, metering
from cfenv.support.validation import UnsupportedTask, whole_number
from cfenv.tasks.task import Task

Learner: TypeAlias = Callable[[Task, int, int], object]
SUITE, BUDGETS, SEEDS = "learning-v1", (10_000, 100_000), 5
_MOST_SEEDS = 1000


@dataclass(frozen=True)
class LearningJob(Job):
    """Trains one `learner` once, and scores what it returns on all of a task's drops."""

    name: str
    learner: str | Learner
    task_name: str
    suite_task: SuiteTask
    budget: int
    seed: int
    keep_actions: bool
    time_limit: float
    is_brief: bool = False

    def __call__(self) -> Record:
        """The "entry", the "training" and the "jobs" of scoring, or why the task is "declined"."""
        task, learn = self.suite_task.public_task, _function(self.learner)
        try:
            with borrowed_generators() as seed, single_threaded():
                seed(self.seed)
                with metering(self.budget, self.seed) as meter:
                    start, policy = time.perf_counter(), learn(task, self.seed, self.budget)
                    seconds = round(time.perf_counter() - start, 1)
                if policy is None:
                    raise ValueError("it returned None: return what cfenv.evaluate takes")
                submission = Submission(self.name, (method_of(policy),))
                self._try_out(submission, meter, seed)
        except UnsupportedTask as reason:
            return {"declined": str(reason)}
        except ValueError as error:
            raise type(error)(f"{self}: {error}") from error
        groups = self.suite_task.groups[: 1 if self.is_brief else None]
        options = (submission,), self.keep_actions, self.time_limit
        return {
            "entry": {
                "learner": self.name,
                "budget": self.budget,
                "track": meter.track,
                "forms": sorted(meter.forms),
            },
            "training": {"rewards": meter.rewards, "seconds": seconds, "seed": self.seed},
            "jobs": [
                ScoringJob(self.task_name, self.suite_task, g, *options).perform() for g in groups
            ],
        }

    def _try_out(self, submission: Submission, meter: Meter, seed: Callable[[int], None]) -> None:
        """Add what the policy uses in play to the `meter`, and refuse what it could not count."""
        with metering(math.inf, self.seed) as playing:
            player = submission.players(self.suite_task.public_task, self.time_limit)[0]
            Scorecard(self.name, player, seed, self.time_limit).warm_up(
                self.suite_task.warm_up_drop()
            )
        check_locality(player, seed, self.time_limit)
        meter.uses |= playing.uses
        method = submission.methods[0]
        if not meter.rewards and (method.file or not (meter.uses or method.is_registered)):
            raise ValueError(
                "it took no reward that could be counted: train within the call, on environments "
                "that it makes from its task. Score a finished policy with cfenv.evaluate"
            )

    def replay(self) -> Job:
        return replace(self, is_brief=True)

    def difference(self, output: Record, replayed: Record, same_machine: bool) -> str:
        if "declined" in output or "declined" in replayed:
            is_same = output == replayed
        else:  # On another processor, training takes another path.
            first, second = (
                [r["score"] for r in each["jobs"][0][0]["runs"][self.name][0]]
                for each in (output, replayed)
            )
            is_same = output["entry"] == replayed["entry"] and (
                not same_machine or same_play(first, second, True)
            )
        return "" if is_same else f"{self} now learns differently"

    def __str__(self) -> str:
        return f"{self.name}, {self.task_name}, seed {self.seed}, {self.budget:,} rewards"


def _function(learner: str | Learner) -> Learner:
    if not isinstance(learner, str):
        return learner
    if ":" not in learner:
        return plugins.load("learners", learner)
    module, _, name = learner.rpartition(":")
    if not callable(found := getattr(plugins.import_module(module), name, None)):
        raise ValueError(
            f"{module} has no function {name!r}: name one, (task, seed, budget) -> policy"
        )
    return found


def evaluate_learner(
    *learners: str | Learner | Mapping[str, str | Learner],
    suite: str | os.PathLike[str] | None = None,
    tasks: str | Sequence[str] = (),
    budgets: int | Sequence[int] = BUDGETS,
    seeds: int = SEEDS,
    split: str | None = None,
    drops: int | None = None,
    out: str | os.PathLike[str] | None = None,
    keep_actions: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    command: str | None = None,
    time_limit: float = DEFAULT_SECONDS,
) -> Learning:
    """Train learners from nothing on budgets of rewards, and score what they return.

    A learner is a function `(task, seed, budget) -> policy`. It makes its environments from the
    task, in this process, and returns anything that `cfenv.evaluate` takes. Every reward that it
    takes is counted, and passing the budget is an error. If it raises `cfenv.UnsupportedTask`, that
    task counts as doing nothing.

    Args:
        learners: functions, shipped learners' names such as "reinforce", or "module:function". A
            dict gives them labels.
        suite: "learning-v1" plays the contest's test drops, for a final figure. By default its
            tasks are played on validation drops, on which to choose settings.
        tasks: only these. Without a suite, any shipped task may be named.
        budgets: the numbers of rewards. Each gets a training run of its own.
        seeds: how many training seeds, which are 0, 1, … and never share a drop.
        split, drops, keep_actions, command, time_limit: as for `cfenv.evaluate`.
        out: a folder for one result for each learner and budget. With it, the same call resumes.
        workers, scheduler, overwrite, progress: as for `cfenv.evaluate`.

    Returns:
        The `rows`, with a `table` that ranks the learners, a `plot`, and the `results`.
    """
    runner, names = (
        Runner(out, overwrite, workers, scheduler, progress),
        [tasks] if isinstance(tasks, str) else list(tasks),
    )
    if keep_actions and out is None:
        raise ValueError("keep_actions is set without a folder: give out")
    sizes = sorted({whole_number("budgets", each, 1) for each in np.ravel(budgets).tolist()})
    if not sizes or whole_number("seeds", seeds, 1) > _MOST_SEEDS:
        raise ValueError(
            f"budgets is {budgets} and seeds is {seeds}: give a budget, and up to {_MOST_SEEDS} "
            "seeds"
        )
    with plugins.search_path_restored():
        named = _named(learners)
        if suite is None:
            suite = SUITE if set(names) <= load_suite(SUITE).tasks.keys() else None
            split = split or "validation"
        loaded = load_suite(suite, names, split=split, drops=drops)
        chosen, options = loaded.select(names), (keep_actions, checked_limit(time_limit))
        subset = () if chosen.keys() == loaded.tasks.keys() else chosen
        jobs = [
            LearningJob(name, named[name], task, chosen[task], budget, seed, *options)
            for name, budget, seed, task in product(named, sizes, range(int(seeds)), chosen)
        ]
        paths = {
            (name, budget): result_path(Path(out or ""), f"{name}-{budget}", loaded.name, *subset)
            for name, budget in product(named, sizes)
        }
        definition = out is not None and [loaded.fingerprint, list(map(str, jobs)), options]
        with runner.saving(definition, paths.values()) as journal:
            done, results = runner.run("learning", jobs, journal), []
            for key, path in paths.items():
                own = [
                    (j, d.output)
                    for j, d in zip(jobs, done, strict=True)
                    if (j.name, j.budget) == key
                ]
                result, scored = _assembled(
                    own, loaded, command or f"cfenv.evaluate_learner({key[0]!r})"
                )
                results.append(result)
                if journal is not None:
                    store(result, path, scored if keep_actions else None, journal)
    for result in results:
        cautions.warn_of_failures(result)
    return Learning(results)


def _named(given: Sequence[object]) -> dict[str, str | Learner]:
    named: dict[str, str | Learner] = {}
    for each in given:
        label = each if isinstance(each, str) else name_of(each)
        for name, learner in each.items() if isinstance(each, Mapping) else [(label, each)]:
            if not isinstance(learner, str) and not callable(learner):
                raise ValueError(
                    f"a learner is {learner!r}: give a name, or a function (task, seed, budget)"
                )
            if name in named:
                raise ValueError(f"two learners are named {name!r}: give them labels, in a dict")
            _function(named.setdefault(str(name), learner))
    if not named:
        raise ValueError("no learner was given: name at least one, such as 'reinforce'")
    return named


def _assembled(
    runs: list[tuple[LearningJob, Record]], suite: Suite, command: str
) -> tuple[Result, dict[str, list[Done]]]:
    """One learner's result at one budget, and by task its jobs with all seeds' records."""
    learner, name = runs[0][0].name, f"{runs[0][0].name}-{runs[0][0].budget}"
    declined = {job.task_name: output["declined"] for job, output in runs if "declined" in output}
    tasks, scored = {}, dict[str, list[Done]]()
    for task in dict.fromkeys(job.task_name for job, _ in runs if job.task_name not in declined):
        outputs = [output for job, output in runs if job.task_name == task]
        scored[task] = []
        for first, *others in zip(*(output["jobs"] for output in outputs), strict=True):
            records = [each[0]["runs"][learner][0] for each in (first, *others)]
            merged = first[0] | {"runs": {name: records}, "cutoffs": {name: {}}}
            scored[task].append(Done(merged, *first[1:]))
        budgets = [TrainingBudget(**output["training"]) for output in outputs]
        found = assembly.task_result(scored[task], name, budgets, suite.tasks[task])
        entered = (
            run.replace(entry=Entry(**o["entry"]))
            for run, o in zip(found.runs, outputs, strict=True)
        )
        tasks[task] = found.replace(runs=tuple(entered))
    if not tasks:
        raise ValueError(
            f"{learner} covers no task ({next(iter(declined.values()))}): choose others"
        )
    return new_result(
        name, suite, command, scored, tasks=tasks, not_covered=declined, is_registered=False
    ), scored
