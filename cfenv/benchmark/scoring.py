"""The unit of benchmark work: all policies on a few drops of one task."""

import random
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

from cfenv.benchmark.batches import BatchTimer
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.jobs import Job, pure_work, same_play, single_threaded
from cfenv.benchmark.rollouts import replay
from cfenv.benchmark.scorecards import Record, Scorecard, SharedRun
from cfenv.benchmark.submissions import Submission, reference_of
from cfenv.benchmark.suite import SuiteTask
from cfenv.benchmark.time_limit import DEFAULT_SECONDS
from cfenv.envs.methods import Player

Seeder = Callable[[int], None]
# A submission's scorecard for each seed, those of its cut-offs by label, and what plays the latter.
Entry = tuple[list[Scorecard], dict[str, Scorecard], list[Scorecard | SharedRun]]


@dataclass(frozen=True)
class ScoringJob(Job):
    """Scores `submissions` and the reference on `drops`.

    Policies are built anew for each job and the jobs are the same however many workers there
    are, so even a policy with state of its own gets the same scores.
    """

    task_name: str
    suite_task: SuiteTask
    drops: range
    submissions: tuple[Submission, ...]
    keep_actions: bool = False
    time_limit: float = DEFAULT_SECONDS
    curves: bool = False
    batches: bool = False
    # The hash that the user's networks for these drops must have, on another machine.
    networks: str = ""

    def __call__(self) -> Record:
        """Lists of records, one for each drop: by run and by cutoff for each submission."""
        suite_task = self.suite_task
        if (
            self.networks
            and suite_task.folder
            and suite_task.folder.digest(self.drops) != self.networks
        ):
            raise ValueError(f"a worker has other files in {suite_task.task.networks}: copy them")
        with borrowed_generators() as seed:
            standard, limit = (
                suite_task.task.reference_policy,
                max(self.time_limit, DEFAULT_SECONDS),
            )
            reference = Scorecard(standard, reference_of(suite_task.public_task), seed, limit)
            entries = {each.name: self.entry(each, reference, seed) for each in self.submissions}
            runs = {name: entry[0] for name, entry in entries.items()}
            scorecards = list(
                dict.fromkeys([reference, *(c for own in runs.values() for c in own)])
            )
            everyone = [*scorecards, *(each for entry in entries.values() for each in entry[2])]
            warm_up, no_precoding, places = suite_task.warm_up_drop(), [], []
            with single_threaded():
                trials = {scorecard: scorecard.warm_up(warm_up) for scorecard in scorecards}
            # Again, as a policy may have imported torch on its first call.
            with single_threaded():
                for index in self.drops:
                    drop = suite_task.drop(index)
                    with pure_work():
                        no_precoding.append(replay(drop).score)
                    places.append(drop.place)
                    # In a fixed order, the same policy would always meet cold caches.
                    for scorecard in random.Random(index).sample(everyone, len(everyone)):
                        with pure_work() if scorecard is reference else nullcontext():
                            scorecard.play(drop, index, self.keep_actions, self.task_name)
                for scorecard in scorecards:
                    scorecard.explain_failures(warm_up)
                batches = self._time_batches(reference, runs)
        return {
            "no_precoding": no_precoding,
            "reference": reference.records,
            "runs": {name: [card.records for card in own] for name, own in runs.items()},
            "cutoffs": {
                name: {label: card.records for label, card in entry[1].items()}
                for name, entry in entries.items()
            },
            "places": places,
            "warm_up": {name: [se for c in own for se in trials[c]] for name, own in runs.items()},
            "time_limit": self.time_limit,
            "batches": batches,
        }

    @property
    def has_curve(self) -> bool:
        """Whether the policies' cheaper versions play these drops too."""
        return self.curves and self.drops.start < self.suite_task.curve_drops

    def entry(self, submission: Submission, reference: Scorecard, seed: Seeder) -> Entry:
        """The scorecards of one submission."""
        task, name, limit = self.suite_task.public_task, submission.name, self.time_limit
        players = submission.players(task, limit)
        runs = [Scorecard(name, player, seed, limit) for player in players]
        if [m.source for m in submission.methods] == [
            reference.name
        ] and task.knowledge.is_complete:
            runs = [reference]
        first, env = players[0]
        if not self.has_curve:
            return runs, {}, []
        if task.episode_length == 1 and hasattr(first, "cutoff_actions"):
            shared = SharedRun(name, players[0], seed, limit)
            return runs, shared.scorecards, [shared]
        cheaper = getattr(first, "cutoffs", {}).items()
        cutoffs = {label: Scorecard(name, Player(own, env), seed, limit) for label, own in cheaper}
        return runs, cutoffs, [*cutoffs.values()]

    def replay(self) -> Job:
        return replace(self, drops=self.drops[:1], curves=False, batches=False, networks="")

    def difference(self, output: Record, replayed: Record, same_machine: bool) -> str:
        def first_plays(job: Record) -> dict[str, list[list[float]]]:
            runs = {"the reference": [job["reference"]], **job["runs"]}
            return {name: [run[0]["per_ue"] for run in own] for name, own in runs.items()}

        before = first_plays(output)
        for name, now in first_plays(replayed).items():
            if not same_play(before.get(name, []), now, same_machine):
                return f"{name} now plays drop {self.drops.start} of {self.task_name} differently"
        return ""

    def is_final(self, output: Record) -> bool:
        # A failure's cause may have gone, and under a shorter limit a success may now fail.
        runs = [run for own in output["runs"].values() for run in own]
        runs += [run for own in output["cutoffs"].values() for run in own.values()]
        has_failed = any("error" in record for run in runs for record in run)
        return output["time_limit"] <= self.time_limit and not has_failed

    def _time_batches(
        self, reference: Scorecard, runs: dict[str, list[Scorecard]]
    ) -> dict[str, Record]:
        if not self.batches or 0 not in self.drops or self.suite_task.task.episode_length > 1:
            return {}
        timer = BatchTimer(self.suite_task.timing_drop, reference.player, reference.seconds)
        return {
            name: each[0].time_batch(self.suite_task.drop, timer) for name, each in runs.items()
        }

    def __str__(self) -> str:
        names = ", ".join(submission.name for submission in self.submissions)
        return f"{self.task_name}, drops {self.drops.start} to {self.drops.stop - 1}: {names}"

    @property
    def group(self) -> str:
        return self.task_name
