"""`cfenv.convergence`: running solvers iterate by iterate, on the benchmark's clock."""

import os
import random
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from cfenv.benchmark.cautions import FailedDrops, warn_if_busy
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.jobs import Job, pure_work, same_play, single_threaded, was_busy
from cfenv.benchmark.published import best_known_on
from cfenv.benchmark.results import result_path
from cfenv.benchmark.runner import Runner
from cfenv.benchmark.scorecards import Record, describe
from cfenv.benchmark.submissions import Submission, submissions_of, with_real_names
from cfenv.benchmark.suite import SuiteTask, named_task, study_suite
from cfenv.benchmark.time_limit import OutOfTime, TimeLimit, checked_limit
from cfenv.benchmark.traces import FOLDER, Convergence, Trace
from cfenv.envs.methods import Player
from cfenv.envs.policies import as_action
from cfenv.envs.solvers import SolverPolicy, action_for, kept, require_one_problem
from cfenv.receivers.calls import Calls, counting_calls
from cfenv.support.arrays import Array
from cfenv.support.plugins import search_path_restored
from cfenv.support.validation import whole_number
from cfenv.tasks.task import Config

_WARM_UP_ITERATIONS = 30


@dataclass(frozen=True)
class TracingJob(Job):
    """Traces all `submissions` on some `drops`."""

    task_name: str
    suite_task: SuiteTask
    drops: range
    submissions: tuple[Submission, ...]
    max_iterations: int
    time_limit: float

    def __call__(self) -> Record:
        """For each solver, its trace on each drop."""
        traces: Record = {each.name: [] for each in self.submissions}
        with borrowed_generators() as seed:
            players = self.players()
            warm_up = replace(self, max_iterations=min(self.max_iterations, _WARM_UP_ITERATIONS))
            for player in players.values():
                warm_up._trace(player, self.suite_task.warm_up_drop())
            with single_threaded():
                for index in self.drops:
                    with pure_work():
                        drop = self.suite_task.drop(index)
                    # In a fixed order, the same solver would always meet cold caches.
                    for name in random.Random(index).sample(list(players), len(players)):
                        seed(index)
                        traces[name].append(self._trace(players[name], drop).model_dump())
        return traces

    def players(self) -> dict[str, Player]:
        """Each submission's player: of several training seeds, the first."""
        return {s.name: s.players(self.suite_task.public_task)[0] for s in self.submissions}

    def replay(self) -> Job:
        return replace(self, drops=self.drops[:1])

    def difference(self, output: Record, replayed: Record, same_machine: bool) -> str:
        for name, (now, *_) in replayed.items():
            before, last = output[name][0]["values"], None if same_machine else -1
            if not same_play(before[last:], now["values"][last:], same_machine):
                return f"{name} now solves drop {self.drops.start} differently"
        return ""

    def is_final(self, output: Record) -> bool:
        return not any(trace["error"] for own in output.values() for trace in own)

    def _trace(self, player: Player, drop: Drop) -> Trace:
        (start, to_action), clock, calls = _steps(player, drop), TimeLimit(self.time_limit), Calls()
        found: list[tuple[object, float, int]] = []
        values: list[float] = []

        def run() -> None:
            seconds, iterates = 0.0, None
            while len(found) < self.max_iterations:
                clock.restart()
                with counting_calls(calls):
                    began = time.perf_counter()
                    iterates = iterates or start()
                    iterate = next(iterates, StopIteration)
                    seconds += time.perf_counter() - began
                if iterate is StopIteration:
                    return
                found.append((kept(iterate), seconds, calls.count))

        try:
            clock.run(run)
        except (Exception, SystemExit, OutOfTime) as error:
            return Trace(error=f"in iteration {len(found) + 1}, {describe(error)}")
        if not found:
            return Trace(error="it yielded nothing")
        iterates, seconds, counts = zip(*found, strict=True)
        try:  # Scoring waits for the end, as it would take the processor's caches from the solver.
            with pure_work():
                values.extend(drop.score(to_action(each))[0] for each in iterates)
        except Exception as error:
            return Trace(error=f"in iteration {len(values) + 1}, {describe(error)}")
        return Trace(values=values, seconds=np.round(seconds, 7), calls=counts)

    def __str__(self) -> str:
        return f"{self.task_name}, drops {self.drops.start} to {self.drops.stop - 1}"


def _steps(
    player: Player, drop: Drop
) -> tuple[Callable[[], Iterator[object]], Callable[[object], Array]]:
    """What starts a run on a drop, and what makes an action of each of its iterates."""
    policy, task = player.policy, player.env.task
    observation = drop.observation(task.observation)
    if isinstance(policy, SolverPolicy):
        # The solver may do what it likes to its own copy.
        own, untouched = policy.problem(observation), policy.problem(observation)
        return partial(policy.solver, own), partial(action_for, problem=untouched, task=task)

    def to_action(answer: object) -> Array:
        action = as_action(answer, task.action_size, task)
        return action if task.has_standard_action else drop.start()[0].translated(0, action, task)

    getattr(policy, "reset", lambda: None)()
    return lambda: map(policy, [observation]), to_action


def convergence(
    *solvers: object,
    task: Config = "lsfd-mr",
    drops: int | None = None,
    split: str = "validation",
    max_iterations: int = 1000,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    time_limit: float = 10.0,
) -> Convergence:
    """Run solvers on the same drops, and score each iterate outside the clock.

    A solver is a generator that takes a `Problem` and yields precoders, a `Decision`, or a dict of
    choices by name. One that raises, stalls or yields something infeasible loses that drop, and a
    warning gives the first reason. Under a sampled receiver, it is scored on samples it never saw.

    Args:
        solvers: whatever `cfenv.evaluate` takes, and a name means the same here. A policy
            without iterates counts as a solver of one.
        task: a task, its name or its file.
        drops: how many; 50 by default.
        split: "validation", or "test" for a final figure, on the first drops of the task's suite.
        max_iterations: a solver is stopped after so many iterates.
        out: a folder of results, whose leaderboard then shows the run. With it, the call resumes.
        overwrite, workers, scheduler, progress: as for `cfenv.evaluate`.
        time_limit: the seconds that one iterate may take.

    Returns:
        The `rows`, with a `plot` and a `table`.
    """
    runner = Runner(out, overwrite, workers, scheduler, progress)
    limits = whole_number("max_iterations", max_iterations, 1), checked_limit(time_limit)
    with search_path_restored():
        name, loaded = named_task(task)
        require_one_problem(loaded)
        suite = study_suite({name: loaded.replace(episode_length=1)}, split, drops, 50)
        own = suite.tasks[name]
        playing = tuple(with_real_names(submissions_of(solvers), {name: own.public_task}))
        for each in playing:
            if len(each.methods) > 1:
                raise ValueError(f"{each.name} has {len(each.methods)} seeds: give each a label")
        jobs = [TracingJob(name, own, group, playing, *limits) for group in own.groups]
        jobs[0].players()
        path = result_path(Path(out or "", FOLDER), name, split)
        definition = out is not None and [suite.fingerprint, [s.identity for s in playing], limits]
        with runner.saving(definition, [path]) as journal:
            done = runner.run(f"solving {name}", jobs, journal)
            label, unit = loaded.dynamics.score_label(loaded)
            best = best_known_on(own)
            run = Convergence(
                task=name,
                label=f"{label} ({unit})",
                traces={s.name: [t for job in done for t in job.output[s.name]] for s in playing},
                stored_best=best.values[: own.drops] if best else (),
                split=own.split_name,
                cities=own.task.cities,
                was_busy=was_busy(done),
            )
            if journal is not None:
                journal.publish(path, run.to_text().encode())
    warn_if_busy([name] if run.was_busy else [])
    for solver in run.traces:
        if lost := [each for each in run.failures if each["solver"] == solver]:
            message = "{solver} lost {} drops, first drop {drop}: {reason}".format(
                len(lost), **lost[0]
            )
            warnings.warn(message, FailedDrops, stacklevel=2)
    return run
