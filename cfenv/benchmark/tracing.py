"""`cfenv.convergence`: running solvers iterate by iterate, on the benchmark's clock."""

import copy
import os
import random
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.benchmark.best_known import stored_best
from cfenv.benchmark.cautions import FailedDrops
from cfenv.benchmark.code import changed_since, loaded_code
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.processes import announce
from cfenv.benchmark.results import result_path
from cfenv.benchmark.runner import Execution, submissions_of
from cfenv.benchmark.running import run_jobs, single_threaded
from cfenv.benchmark.studies import named_task, study_suite
from cfenv.benchmark.submissions import Submission
from cfenv.benchmark.suite import SuiteTask
from cfenv.benchmark.time_limit import OutOfTime, TimeLimit
from cfenv.benchmark.traces import FOLDER, Convergence, Trace
from cfenv.envs.coercion import as_action, on_the_host
from cfenv.envs.policies import find_factory, variant_for
from cfenv.envs.solvers import SolverFactory, action_for, require_one_problem
from cfenv.formulas.actions import Decision
from cfenv.receivers.calls import Calls, counting_calls
from cfenv.support import plugins
from cfenv.support.arrays import Array
from cfenv.support.plugins import search_path_restored
from cfenv.support.validation import whole_number
from cfenv.tasks.layout import observed_problem
from cfenv.tasks.task import Config

_WARM_UP_ITERATIONS = 30
# From a drop to what starts a run on it, and what makes an action of each iterate.
Entry = Callable[[Drop], tuple[Callable[[], Iterator[object]], Callable[[object], Array]]]


@dataclass(frozen=True)
class TracingJob:
    """Traces all `submissions` on some `drops`."""

    suite_task: SuiteTask
    drops: range
    submissions: tuple[Submission, ...]
    max_iterations: int
    time_limit: float

    def __call__(self) -> dict[str, Any]:
        traces: dict[str, list[dict[str, Any]]] = {each.name: [] for each in self.submissions}
        with borrowed_generators() as seed:
            entries = {each.name: self.entry(each) for each in self.submissions}
            for entry in entries.values():
                self._trace(
                    entry,
                    self.suite_task.warm_up_drop(),
                    min(self.max_iterations, _WARM_UP_ITERATIONS),
                )
            with single_threaded():
                for index in self.drops:
                    drop = self.suite_task.drop(index)
                    # In a fixed order, the same solver would always meet cold caches.
                    for name in random.Random(index).sample(list(entries), len(entries)):
                        announce(f"{name} was solving drop {index}")
                        seed(index)
                        traces[name].append(
                            self._trace(entries[name], drop, self.max_iterations).model_dump()
                        )
        return {"traces": traces, "code": loaded_code(self.packages)}

    @property
    def packages(self) -> set[str]:
        """The top-level packages that the solvers come from."""
        return {package for submission in self.submissions for package in submission.packages()}

    def entry(self, submission: Submission) -> Entry:
        """A solver, or a policy as a solver of one iterate."""
        source, task = (
            submission.sources[0],
            self.suite_task.public_task.replace(observation="full"),
        )
        if isinstance(source, str) and source in plugins.registered("solvers"):
            source = SolverFactory(variant_for(plugins.load("solvers", source), task))
        if isinstance(factory := find_factory(source), SolverFactory):

            def solving(
                drop: Drop,
            ) -> tuple[Callable[[], Iterator[object]], Callable[[object], Array]]:
                # The solver may do what it likes to its own copy.
                own, kept = (observed_problem(drop.observation(), task) for _ in range(2))
                return lambda: factory.solver(own), lambda iterate: action_for(iterate, kept, task)

            return solving
        policy, env = submission.policies(task)[0]

        def playing(drop: Drop) -> tuple[Callable[[], Iterator[object]], Callable[[object], Array]]:
            seen = [drop.observation(env.task.observation)]
            return lambda: map(policy, seen), lambda answer: as_action(
                answer, task.action_size, task
            )

        return playing

    def _trace(self, entry: Entry, drop: Drop, most: int) -> Trace:
        (start, to_action), clock, calls = entry(drop), TimeLimit(self.time_limit), Calls()
        found: list[tuple[object, float, int]] = []

        def run() -> None:
            seconds, iterates = 0.0, None
            while len(found) < most:
                clock.restart()
                with counting_calls(calls):
                    began = time.perf_counter()
                    iterates = iterates or start()
                    iterate = next(iterates, StopIteration)
                    seconds += time.perf_counter() - began
                if iterate is StopIteration:
                    return
                found.append((_kept(iterate), seconds, calls.count))

        values: list[float] = []
        done: list[Any] = found
        try:
            clock.run(run)
            done = values
            # Scoring waits for the end, as it would take the processor's caches from the solver.
            values.extend(drop.score(to_action(iterate))[0] for iterate, _, _ in found)
        except (Exception, SystemExit, OutOfTime) as error:
            return Trace(
                error=f"in iteration {len(done) + 1}, {type(error).__name__}: {error}"[:500]
            )
        if not found:
            return Trace(error="it yielded nothing")
        _, seconds, counts = zip(*found, strict=True)
        return Trace(values=values, seconds=np.round(seconds, 7), calls=counts)

    def __str__(self) -> str:
        return f"drops {self.drops.start} to {self.drops.stop - 1}"


def _kept(iterate: object) -> object:
    """A copy, as a solver may go on to change what it has yielded."""
    return copy.deepcopy(iterate if isinstance(iterate, dict | Decision) else on_the_host(iterate))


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
        solvers: yours, or "iwmmse", "iwmmse-fast" and "gradient". Any policy counts as a solver of
            one iterate, whose time includes reading the observation.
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
    how = Execution(out, overwrite, workers, scheduler, progress, time_limit)
    most = whole_number("max_iterations", max_iterations, 1)
    with search_path_restored():
        name, loaded = named_task(task)
        require_one_problem(loaded)
        suite = study_suite({name: loaded.replace(episode_length=1)}, drops, 50, split)
        own, submissions = suite.tasks[name], tuple(submissions_of(solvers))
        jobs = [TracingJob(own, group, submissions, most, time_limit) for group in own.groups]
        with borrowed_generators():
            for submission in submissions:
                jobs[0].entry(submission)
        path = result_path(Path(out or "", FOLDER), name, split)
        definition = out is not None and [
            suite.fingerprint,
            [s.identity() for s in submissions],
            most,
            time_limit,
        ]
        with how.journal(definition, [path]) as journal:
            code = loaded_code(jobs[0].packages)
            for index, saved in (journal.read(len(jobs)) if journal else {}).items():
                if journal and changed_since(saved["code"], code):
                    journal.forget(index)
            outputs = run_jobs(
                jobs, f"solving {name}", journal, workers, scheduler, progress, jobs[0].packages
            )
            label, unit = loaded.dynamics.score_label(loaded)
            best = stored_best(name, own)
            run = Convergence(
                task=name,
                label=f"{label} ({unit})",
                traces={
                    s.name: [t for o in outputs for t in o["traces"][s.name]] for s in submissions
                },
                stored_best=best.values[: own.drops] if best else (),
                split=own.split_name,
                cities=own.task.cities,
            )
            if journal is not None:
                with journal.publish(path) as temporary:
                    temporary.write_bytes(run.to_text().encode())
    for solver in run.traces:
        if lost := [each for each in run.failures if each["solver"] == solver]:
            message = "{solver} lost {} drops, first drop {drop}: {reason}".format(
                len(lost), **lost[0]
            )
            warnings.warn(message, FailedDrops, stacklevel=2)
    return run
