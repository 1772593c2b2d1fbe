"""`best-learned` and `best-classical`: names for whichever shipped policy leads on a task."""

import warnings
from functools import cache

from cfenv.envs.methods import load_policy, method_of
from cfenv.envs.policies import Policy
from cfenv.support import configs
from cfenv.support.arrays import Env
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.task import Task, load_task, task_of

# What makes two tasks alike, from the most important field down. All others count the same.
_RULES = "dynamics", "knowledge", "objective", "receiver", "decisions", "joint_pilots", "fading"


@cache
def rankings() -> dict[str, dict[str, list[str]]]:
    """By task and then by kind, the shipped policies from the best down, on validation drops."""
    return configs.read(configs.folder() / "leaders.toml")


class Leader:
    """A factory that stands for the best policy of a `kind`, "learned" or "classical"."""

    def __init__(self, kind: str) -> None:
        self.kind, self.__name__ = kind, f"best-{kind}"
        self.__doc__ = f"The {kind} policy that scores best on the task, whatever it costs."

    def __call__(self, env: Env) -> Policy:
        return load_policy(self.stands_for(task_of(env)), env)

    def stands_for(self, task: Task) -> str:
        """The first policy that plays `task` as it is, in the most similar shipped task's ranking.

        One that makes the task's discrete choices comes first. If none does, a warning says so.
        """
        names = sorted(rankings(), key=lambda name: _differences(task, _shipped(name)))
        ranked = dict.fromkeys(each for name in names for each in rankings()[name][self.kind])
        reasons = []
        for policy in sorted(ranked, key=lambda each: len(_left_alone(each, task))):
            if reason := method_of(policy).declines(task):
                reasons.append(f"The best, {policy}, declines it because {reason}")
                continue
            if left := _left_alone(policy, task):
                warnings.warn(
                    f"{self.__name__} is {policy} here, which leaves {' and '.join(left)} at the "
                    "default, so beating it says little: compare with a search of your own",
                    stacklevel=2,
                )
            return policy
        raise UnsupportedTask(f"no {self.kind} policy that we ship plays this task. {reasons[0]}")


def _left_alone(policy: str, task: Task) -> list[str]:
    """The discrete choices of `task` that a registered policy does not make."""
    discrete = [choice for choice in task.choices if not choice.is_smooth]
    made = method_of(policy).chooses if discrete else ()
    return [choice.key for choice in discrete if not (choice.is_built_in and choice.key in made)]


def _differences(task: Task, other: Task) -> list[int]:
    ours, theirs = vars(task), vars(other)
    fields = (ours.keys() & theirs.keys()) - {"description", *task.INTERFACE}
    differing = {name for name in fields if ours[name] != theirs[name]}
    return [*(name in differing for name in _RULES), len(differing)]


_shipped = cache(load_task)
best_learned, best_classical = Leader("learned"), Leader("classical")
