"""The unit of benchmark work: all policies on a few drops of one task."""

import random
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cfenv.benchmark.batches import BatchTimer
from cfenv.benchmark.code import loaded_code
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.hardware import ProcessorLoad, hardware, same_arithmetic
from cfenv.benchmark.likeness import same_play
from cfenv.benchmark.processes import announce
from cfenv.benchmark.rollouts import replay
from cfenv.benchmark.running import single_threaded
from cfenv.benchmark.scorecards import Record, Scorecard, SharedRun
from cfenv.benchmark.submissions import LoadedPolicy, Submission
from cfenv.benchmark.suite import SuiteTask, same_fingerprint
from cfenv.benchmark.time_limit import DEFAULT_SECONDS, OutOfTime, TimeLimit
from cfenv.envs.policies import find_factory
from cfenv.tasks.task import Task

# Importing a library and reading weights take longer than a decision.
_LEAST_BUILD_SECONDS = 60


class Expected(NamedTuple):
    """What a job must find on another machine, to score the same things as this one."""

    fingerprint: list[float]
    networks: str
    checkpoints: list[str]
    # The `trials` of the policies that play alike each time, and the machine that played them.
    trials: dict[str, list[float]] | None = None
    hardware: dict[str, str] | None = None


@dataclass(frozen=True)
class ScoringJob:
    """Scores `submissions` and the reference on `drops`.

    Policies are built anew for each job and the jobs are the same however many workers there
    are, so even a policy with state of its own gets the same scores.
    """

    task_name: str
    suite_task: SuiteTask
    drops: range
    submissions: tuple[Submission, ...]
    keep_actions: bool
    time_limit: float = DEFAULT_SECONDS
    expected: Expected | None = None
    curves: bool = True
    batches: bool = True

    def __call__(self) -> dict[str, Any]:
        """Lists of records, one for each drop: by run and by cutoff for each submission."""
        if self.expected is not None:
            self._check_machine(self.expected)
        with borrowed_generators() as seed:
            reference, runs, cutoffs, cheaper = self._scorecards(seed)
            scorecards = list(
                dict.fromkeys([reference, *(c for each in runs.values() for c in each)])
            )
            everyone = [*scorecards, *cheaper]
            warm_up, no_precoding, places = self.suite_task.warm_up_drop(), [], []
            load = ProcessorLoad()
            with single_threaded():
                played = {scorecard: scorecard.warm_up(warm_up) for scorecard in scorecards}
            trials = {name: [se for c in each for se in played[c]] for name, each in runs.items()}
            if self.expected is not None:
                _check_trials(trials, self.expected)
            # Again, as a policy may have imported torch on its first call.
            with single_threaded():
                for index in self.drops:
                    drop = self.suite_task.drop(index)
                    with load.measuring():
                        no_precoding.append(replay(drop).score)
                    places.append(drop.place)
                    # In a fixed order, the same policy would always meet cold caches.
                    for scorecard in random.Random(index).sample(everyone, len(everyone)):
                        # Only the reference is sure never to wait for a disk or a GPU.
                        with load.measuring() if scorecard is reference else nullcontext():
                            scorecard.play(drop, index, self.keep_actions, self.task_name)
                for scorecard in scorecards:
                    scorecard.explain_failures(warm_up)
                batches = self._time_batches(reference, runs)
        return {
            "no_precoding": no_precoding,
            "reference": reference.records,
            "runs": {
                name: [scorecard.records for scorecard in each] for name, each in runs.items()
            },
            "cutoffs": {
                name: {label: scorecard.records for label, scorecard in each.items()}
                for name, each in cutoffs.items()
            },
            "places": places,
            "warm_up": trials,
            "time_limit": self.time_limit,
            "batches": batches,
            "hardware": hardware(),
            "load": [load.working, load.waiting],
            "code": loaded_code(self.packages),
        }

    @property
    def packages(self) -> set[str]:
        """The top-level packages that the policies' factories come from."""
        return {package for submission in self.submissions for package in submission.packages()}

    def inputs(self, fingerprint: list[float]) -> Expected:
        """The job's files as they are on this machine, beside the `fingerprint` of its drops."""
        group = next(group for group in self.suite_task.groups if self.drops.start in group)
        networks = "" if self.suite_task.folder is None else self.suite_task.folder.digest(group)
        return Expected(fingerprint, networks, [e.checkpoint_digest() for e in self.submissions])

    def repeatable_trials(self) -> dict[str, list[float]]:
        """The UEs' SE on the warm-up drop, for each policy that plays it alike each time."""
        idle = replace(self, drops=range(0), expected=None, curves=False)
        first, second = (idle()["warm_up"] for _ in range(2))
        return {name: se for name, se in first.items() if se and same_play(se, second[name], True)}

    def _time_batches(
        self, reference: Scorecard, runs: dict[str, list[Scorecard]]
    ) -> dict[str, Record]:
        if not self.batches or 0 not in self.drops or self.suite_task.task.episode_length > 1:
            return {}
        timer = BatchTimer(self.suite_task.timing_drop, reference.loaded_policy, reference.seconds)
        return {
            name: each[0].time_batch(self.suite_task.drop, timer) for name, each in runs.items()
        }

    def __str__(self) -> str:
        names = ", ".join(submission.name for submission in self.submissions)
        return f"{self.task_name}, drops {self.drops.start} to {self.drops.stop - 1}: {names}"

    def _scorecards(
        self, seed: Callable[[int], None]
    ) -> tuple[
        Scorecard,
        dict[str, list[Scorecard]],
        dict[str, dict[str, Scorecard]],
        list[Scorecard | SharedRun],
    ]:
        """The reference, each submission's seeds and cut-offs, and what plays the latter."""
        task, limit = self.suite_task.public_task, self.time_limit
        standard = task.reference_policy
        loaded_policy = build_policies(
            Submission(standard, (standard,)), task.knowing_everything(), seed
        )[0]
        reference = Scorecard(standard, loaded_policy, seed, max(limit, DEFAULT_SECONDS))
        runs, cutoffs, cheaper = {}, {}, list[Scorecard | SharedRun]()
        for submission in self.submissions:
            name, policies = submission.name, build_policies(submission, task, seed, limit)
            runs[name] = [Scorecard(name, loaded_policy, seed, limit) for loaded_policy in policies]
            if submission.sources == (standard,) and task.knowledge.is_complete:
                runs[name] = [reference]
            first, env = policies[0]
            has_curve = self.curves and self.drops.start < self.suite_task.curve_drops
            if has_curve and task.episode_length == 1 and hasattr(first, "cutoff_actions"):
                cheaper.append(shared := SharedRun(name, policies[0], seed, limit))
                cutoffs[name] = shared.scorecards
            else:
                cutoffs[name] = {
                    label: Scorecard(name, LoadedPolicy(policy, env), seed, limit)
                    for label, policy in getattr(first, "cutoffs", {}).items()
                    if has_curve
                }
                cheaper += cutoffs[name].values()
        return reference, runs, cutoffs, cheaper

    def _check_machine(self, expected: Expected) -> None:
        found = self.inputs(self.suite_task.measure_fingerprint())
        if not same_fingerprint(found.fingerprint, expected.fingerprint):
            fault = f"draws other drops for {self.task_name}"
        elif found.networks != expected.networks:
            fault = f"has other files in {self.suite_task.task.networks}"
        elif found.checkpoints != expected.checkpoints:
            fault = "has another version of a policy's checkpoint"
        else:
            return
        raise ValueError(
            f"a worker {fault} than this machine: give it the same files and libraries"
        )


def _check_trials(trials: dict[str, list[float]], expected: Expected) -> None:
    """No list of files covers all that a factory may load, but its play shows any difference."""
    exact = same_arithmetic(hardware(), expected.hardware or {})
    for name, there in (expected.trials or {}).items():
        if not same_play(trials[name], there, exact):
            raise ValueError(
                f"on a worker, {name} plays the warm-up drop differently than on this machine: "
                "give the workers the same weights, and any other files that the policy reads"
            )


def build_policies(
    submission: Submission, task: Task, seed: Callable[[int], None], limit: float = DEFAULT_SECONDS
) -> list[LoadedPolicy]:
    """A submission's policies, alike in all processes even if they use global generators."""

    def build() -> list[LoadedPolicy]:
        for source in submission.sources:
            seed(0)
            find_factory(source)  # Only the first call in a process imports, and may draw.
        seed(0)
        return submission.policies(task)

    announce(f"{submission.name} was being built")
    try:
        return TimeLimit(max(limit, _LEAST_BUILD_SECONDS)).run(build)
    except OutOfTime as error:
        raise TimeoutError(
            f"policy {submission.name!r} could not be built ({error}): fix it, or raise "
            "--time-limit"
        ) from None
