"""Policies of the ordinary environments as teachers in the simple ones."""

import numpy as np

from cfenv.envs.coercion import as_action
from cfenv.envs.methods import PolicySource, method_of
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.simple.forms import SimpleForm
from cfenv.simple.pilots import SimplePilots
from cfenv.support.arrays import Array
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.actions import choice_numbers
from cfenv.tasks.observer import Observer


class Teacher:
    """Shows a policy the ordinary observation of one episode, and gives the nearest simple action.

    The simple observation says too little for it, so it can act only on the current one.
    """

    def __init__(self, name: PolicySource, ordinary: CellFreeUplinkEnv, simple: SimpleForm) -> None:
        if isinstance(simple.translator, SimplePilots):
            raise UnsupportedTask(
                f"{name} cannot teach here, as our policies choose all pilots at once: load it in "
                "the ordinary environment, or learn from `score`"
            )
        self._ordinary, self._simple, self._row = ordinary, simple, ordinary.row
        task = ordinary.task.model_copy(update={"observation": "full"})
        self._policy, env = method_of(name).player(task)
        self._decide, self._size = self._policy, task.action_size
        if vars(env.task).get("action") != vars(task).get("action"):
            if not hasattr(self._policy, "priorities"):
                raise UnsupportedTask(
                    f"{name} gives precoders, which the simple actions cannot say: choose a "
                    "teacher that sets priorities, such as 'urgency' or 'scheduler'"
                )
            self._decide = self._policy.priorities
        self._observer = Observer(env.task)

    def __call__(self, observation: Array) -> Array:
        self._ordinary.require_reset()
        episodes, view = self._simple.episodes, self._simple.view(self._row)
        if (
            np.shape(observation) != view.observation.shape
            or (observation != view.observation).any()
        ):
            raise ValueError(
                "observation is not the environment's current one, on which alone a teacher can "
                "act: give the last one from its reset or step, before any scaling"
            )
        if episodes.steps[self._row] == 0 and hasattr(self._policy, "reset"):
            self._policy.reset()
        answer = self._decide(self._observer.one(episodes, self._row))
        action = as_action(answer, self._size, task := episodes.task)
        return view.nearest(choice_numbers(task, action[None])[0][0])
