"""A submission: a name, and one method for each training seed."""

import hashlib
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.leaders import Leader
from cfenv.benchmark.records import TrainingBudget
from cfenv.benchmark.time_limit import DEFAULT_SECONDS, OutOfTime, TimeLimit
from cfenv.envs.methods import Method, Player, method_of
from cfenv.support.files import file_digest
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.task import Task

# Importing a library and reading weights take longer than a decision.
_LEAST_BUILD_SECONDS = 60
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Submission:
    """What is scored under one name."""

    name: str
    methods: tuple[Method, ...]
    training: TrainingBudget | None = None
    # If it was asked for as a task's leader, the tasks that it leads.
    only: tuple[str, ...] = ()

    @classmethod
    def of(cls, policy: object) -> "Submission":
        """One policy under its own name."""
        method = method_of(policy)
        return cls(method.name, (method,))

    @property
    def is_registered(self) -> bool:
        """Whether it is the registered policy of its name."""
        return self.methods == (Method(self.name, self.name),) and self.methods[0].is_registered

    @property
    def identity(self) -> list[object]:
        """Names its saved progress. Any other change shows when a saved drop is played again."""
        return [self.name, checkpoint_digest(self.methods), self.only]

    def players(self, task: Task, limit: float = DEFAULT_SECONDS) -> list[Player]:
        """New players, alike in all processes even if they use global generators."""

        def build() -> list[Player]:
            for method in self.methods:
                seed(0)
                _ = method.factory  # Only the first call in a process imports, and may draw.
            seed(0)
            try:
                return [player for method in self.methods for player in method.players(task)]
            except (UnsupportedTask, ImportError):
                raise
            except (Exception, SystemExit) as error:
                raise ValueError(
                    f"policy {self.name!r} could not be built ({type(error).__name__}: {error}). "
                    "A factory takes an environment and returns a function observation -> action"
                ) from error

        try:
            with borrowed_generators() as seed:
                return TimeLimit(max(limit, _LEAST_BUILD_SECONDS)).run(build)
        except OutOfTime as error:
            raise TimeoutError(
                f"policy {self.name!r} could not be built ({error}): fix it, or raise --time-limit"
            ) from None

    def budget(self, player: Player) -> TrainingBudget | None:
        """What the submitter declared, or else what the policy says of itself."""
        own = getattr(player.policy, "training", None)
        return self.training or (own if isinstance(own, TrainingBudget) else None)


def reference_of(task: Task) -> Player:
    """The policy that scores 100 %, which knows everything."""
    return Submission.of(task.reference_policy).players(task.knowing_everything())[0]


def checkpoint_digest(methods: Sequence[Method]) -> str:
    """A hash of the checkpoint files, and of the statistics that may go with them."""
    files = []
    for path in filter(None, (method.file for method in methods)):
        nearby = (f"{path.stem}*.pkl", "*vec*normalize*.pkl", "*/vecnormalize.pkl")
        files += [path, *sorted(f for pattern in nearby for f in path.parent.glob(pattern))]
    return hashlib.sha256(b"".join(map(file_digest, files))).hexdigest()


def submissions_of(
    given: Sequence[object],
    name: str | None = None,
    as_seeds: bool = False,
    training: TrainingBudget | None = None,
) -> list[Submission]:
    """One submission for each policy, or one for all `as_seeds`.

    A dict gives its policies their labels, and a list in it holds one method's training seeds.
    """
    groups: list[tuple[str | None, Sequence[object]]] = []
    for each in given:
        pairs = each.items() if isinstance(each, Mapping) else [(None, [each])]
        groups += [(k, own if isinstance(own, list | tuple) else [own]) for k, own in pairs]
    if not groups or not all(policies for _, policies in groups):
        raise ValueError("no policy was given: name at least one, such as 'iwmmse'")
    if as_seeds or len(groups) == 1:
        groups = [(groups[0][0] if name is None else name, [p for _, own in groups for p in own])]
    elif name is not None:
        raise ValueError(
            f"name is {name!r} for {len(groups)} policies: add --as-seeds if they are training "
            "seeds of one method, or score them one by one"
        )
    with borrowed_generators():
        methods = {id(p): method_of(p) for _, policies in groups for p in policies}
    submissions = []
    for label, policies in groups:
        seeds = _distinct([methods[id(policy)] for policy in policies])
        label = seeds[0].name if label is None else label
        if not isinstance(label, str) or not label.strip() or len(label) > _LONGEST_NAME:
            raise ValueError(f"name is {label!r}: give 1 to {_LONGEST_NAME} characters")
        submissions.append(Submission(label, seeds, training))
    return _told_apart(submissions)


def _distinct(methods: Sequence[Method]) -> tuple[Method, ...]:
    """The methods without those that repeat an earlier one's name, factory or files."""
    firsts: dict[object, Method] = {}
    for method in methods:
        key = method.source if isinstance(method.source, str) else id(method)
        firsts.setdefault(checkpoint_digest([method]) if method.file else key, method)
    if len(firsts) < len(methods):
        warnings.warn(
            f"the {len(methods)} policies count as {len(firsts)}, as some are the same: give "
            "each training seed's own weights",
            stacklevel=4,
        )
    return tuple(firsts.values())


def _told_apart(submissions: list[Submission]) -> list[Submission]:
    """Files that share a name get their folders' too, and objects get numbers."""
    named = list(submissions)
    for name, count in Counter(each.name for each in submissions).items():
        if count == 1:
            continue
        sharing = {i: each.methods[0] for i, each in enumerate(submissions) if each.name == name}
        paths = [each.file.resolve() for each in sharing.values() if each.file]
        keys = {
            m.file or (m.source if isinstance(m.source, str) else id(m)) for m in sharing.values()
        }
        if len(keys) < count:
            raise ValueError(f"two policies are named {name!r}, and are the same: give it once")
        for number, place in enumerate(sharing):
            own = f"{name}-{number + 1}"
            if len(set(paths)) == count:
                path = paths[number].relative_to(os.path.commonpath(paths))
                own = path.with_suffix("").as_posix().removesuffix("/policy")
            named[place] = replace(submissions[place], name=own)
    for name, count in Counter(each.name for each in named).items():
        if count > 1:
            raise ValueError(f"two policies are named {name!r}: score them apart, with --name")
    return named


def with_real_names(
    submissions: Sequence[Submission], tasks: Mapping[str, Task]
) -> list[Submission]:
    """The submissions, with a name such as "best-learned" replaced by each task's leader's own."""
    real = {each.name: each for each in submissions if not _is_an_alias(each)}
    for submission in filter(_is_an_alias, submissions):
        led: dict[Method, list[str]] = {}
        for name, task in tasks.items():
            try:
                leader = submission.methods[0].on(task.with_standard_interface())
            except UnsupportedTask as reason:
                warnings.warn(f"{submission.name} leaves out {name}: {reason}", stacklevel=3)
            else:
                led.setdefault(method_of(leader.name), []).append(name)
        for leader, own in led.items():
            made = Submission(leader.name, (leader,), submission.training, tuple(own))
            real.setdefault(leader.name, made)
    if not real:
        raise ValueError(f"no policy covers any of {', '.join(tasks)}: choose other tasks")
    return list(real.values())


def _is_an_alias(submission: Submission) -> bool:
    """Under a label of the user's, a leader keeps that label on every task."""
    return submission.is_registered and isinstance(submission.methods[0].factory, Leader)
