"""The local model as a team of agents."""

from collections.abc import Callable

import numpy as np

import cfenv
from cfenv.envs.agents import TeamPolicy
from cfenv.envs.policies import STANDARD, Needs, declares, require_precoders
from cfenv.support.arrays import Array
from cfenv.tasks.radio_entries import DECIBEL_SCALE
from cfenv.tasks.task import EnvOrTask, task_of
from cfenv.traffic import TrafficTask

from .constants import FOR_CITIES, FOR_THE_PAPER
from .ladders import OneStep, Paced, numbers_of

# From what a ladder shows, (U, terms), to corrections of its scores, (U, scores).
Correct = Callable[[Array], Array]

# Only buildings make a UE's links differ by so much.
_CITY_SPREAD_DB = 100
NEEDS: Needs = {"observation": "full", "action": STANDARD}


def kind_of(task: cfenv.Task) -> str:
    """The tuned task that is most like `task`."""
    if isinstance(task, TrafficTask):
        return "local-deadlines"
    return "local" if task.objective.is_max_min else "local-sum"


def form_of(task: cfenv.Task, constants: Array, corrected: bool = False) -> OneStep | Paced:
    """The model for `task`, or UnsupportedTask."""
    if task.joint_pilots:
        raise cfenv.UnsupportedTask("joint_pilots is true, but the local model sets no pilots")
    return (Paced if isinstance(task, TrafficTask) else OneStep)(task, constants, corrected)


class _Agent:
    def __init__(self, task: cfenv.Task, constants: Array, correct: Correct | None) -> None:
        self._form, self._correct = form_of(task, constants, correct is not None), correct
        self._constants = np.atleast_2d(constants)
        if isinstance(self._form, Paced):
            self.reset = lambda: None  # An episode's first slot clears the memory.

    def __call__(self, own: dict[str, Array]) -> Array:
        own = {key: values[None] for key, values in own.items()}
        if isinstance(self._form, Paced) and not own["frame_size"].any():
            self._form.rest(own)
            return np.zeros(self._form.task.ue_antennas**2)
        is_in_a_city = DECIBEL_SCALE * np.ptp(own["gain"]) > _CITY_SPREAD_DB
        self._form.constants = self._constants[-1 if is_in_a_city else 0]
        ladder = self._form.read(own)
        scores = ladder.scores + (self._correct(ladder.observation) if self._correct else 0)
        self._form.note(ladder, scores)
        return numbers_of(self._form.shapes(ladder, scores))[0]


def team_of(env: EnvOrTask, constants: Array, correct: Correct | None = None) -> TeamPolicy:
    """A policy in which each UE plays the model under `constants`, perhaps with corrections.

    A second row of constants is for a UE that finds itself in a city.
    """
    task = task_of(env)
    require_precoders(task)
    return TeamPolicy(lambda *_: _Agent(task, constants, correct), task)


@declares(NEEDS, version=2)
def local_model_policy(env: EnvOrTask) -> cfenv.Policy:
    """Each UE maximises its modelled rate less a price, with constants for its surroundings."""
    kind = kind_of(task_of(env))
    return team_of(env, np.array([FOR_THE_PAPER[kind], FOR_CITIES[kind]]))
