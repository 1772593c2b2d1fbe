"""Playing an agent that was trained on a simple environment in the ordinary ones."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

from cfenv.envs.agents import TeamPolicy
from cfenv.envs.policies import Factory, Needs, Policy, as_action, declares
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.simple.memories import with_own_memory
from cfenv.simple.one_ue import OwnView, SimpleUe
from cfenv.simple.pilots import SimplePilots
from cfenv.simple.traffic import SimpleTraffic
from cfenv.simple.uplink import SimpleUplink
from cfenv.support.arrays import Array, Env, Observation
from cfenv.tasks.actions import widened
from cfenv.tasks.task import Task, task_of
from cfenv.traffic.task import TrafficTask

Translator: TypeAlias = SimpleUplink | SimpleTraffic | SimplePilots | SimpleUe
# A recurrent agent's memory has settled after this many networks.
SETTLING_DROPS = 64


def simple_form(task: Task, pilots: bool = False) -> SimpleUplink | SimpleTraffic | SimplePilots:
    """A task's simple form for one agent, or UnsupportedTask. `pilots` asks for their choice."""
    if pilots or (task.precoder_choice is None and task.chooses("pilots")):
        return SimplePilots(task)
    return SimpleTraffic(task) if isinstance(task, TrafficTask) else SimpleUplink(task)


def needs_of(form: Translator | type[Translator]) -> Needs:
    """The ordinary observation and action that a simple form translates."""
    return {"observation": form.observation, "action": form.action}


class SimplePolicy:
    """Shows `predict` the simple observation, and turns its answer into an ordinary action."""

    def __init__(
        self, predict: Callable[[Array], Any], form: SimpleUplink | SimpleTraffic | SimplePilots
    ) -> None:
        self._predict, self._form = predict, form

    def reset(self) -> None:
        """Pass the start of an episode on, if `predict` has a memory to `reset`.

        In the simple uplink, an episode is a long row of networks, so a blank memory is rare in
        training. The agent therefore first sees some training networks, always the same ones.
        """
        if callable(reset := getattr(self._predict, "reset", None)):
            reset()
            for observation in self._earlier_networks:
                self._predict(observation.copy())

    @cached_property
    def _earlier_networks(self) -> list[Array]:
        if not isinstance(self._form, SimpleUplink):
            return []
        env, seeds = CellFreeUplinkEnv(self._form.task), range(SETTLING_DROPS)
        return [self._form.read(env.reset(seed=seed)[0]).observation for seed in seeds]

    def __call__(self, observation: Observation) -> Array:
        if isinstance(self._form, SimplePilots):
            return self._form.play(self._predict, observation)
        view = self._form.read(observation)
        answer = self._predict(view.observation)
        action = view.action(as_action(answer, self._form.action_space.shape[0]))
        return widened(self._form.task, action)


class _SimpleAgent:
    """One UE, which shows `decide` its simple view."""

    def __init__(self, decide: Callable[[OwnView], Array], task: Task) -> None:
        self._decide, self._form = decide, SimpleUe(task)
        if self._form.has_frames or hasattr(decide, "reset"):
            self.reset = self._forget

    def _forget(self) -> None:
        self._form.forget()
        getattr(self._decide, "reset", lambda: None)()

    def __call__(self, own: Any) -> Array:
        return self._decide(self._form.read(own))


def simple_team(make_decide: Callable[[], Callable[[OwnView], Array]], env: Any) -> TeamPolicy:
    """A policy in which each UE has a function from its simple view to its ordinary action."""
    task = task_of(env)
    return TeamPolicy(lambda *_: _SimpleAgent(make_decide(), task), task)


class _OnOwnView:
    """Shows `predict` one UE's simple observation, and turns its answer into an ordinary action."""

    def __init__(self, predict: Callable[[Array], Any]) -> None:
        self._predict = predict
        if hasattr(predict, "reset"):
            self.reset = predict.reset

    def __call__(self, view: OwnView) -> Array:
        return view.action(as_action(self._predict(view.observation), 3))


def team_of_copies(make_predict: Callable[[], Callable[[Array], Any]], env: object) -> TeamPolicy:
    """A policy in which each UE is an agent of `CellFreeUeSimple-v0`."""
    return simple_team(lambda: _OnOwnView(make_predict()), env)


def from_simple(
    predict: Callable[[Array], Any], name: str = "simple", by_ue: bool = False, pilots: bool = False
) -> Factory:
    """Make an agent of any library, trained on a simple environment, fit for `cfenv.evaluate`.

    Stable-Baselines3 models do not need this: they are recognised by their spaces.

    Args:
        predict: a function from one observation of a simple environment to one action, as an
            array or a tensor. If it has a memory, give it a method `reset` that clears it.
        name: the policy's name in the results.
        by_ue: whether it plays one row of `CellFreeUeSimple-v0`, as it must on a "local" task.
            If it has a memory, each UE then gets a copy of it.
        pilots: whether it plays `CellFreePilotsSimple-v0`, on a task that also has precoders.

    Returns:
        A factory `env -> policy` for the ordinary environment of the same task.
    """
    if not callable(predict):
        raise ValueError(f"predict is {predict!r}: give a function from observation to action")

    def form_of(task: Task) -> Translator:
        return SimpleUe(task) if by_ue or task.knowledge.is_local else simple_form(task, pilots)

    @declares(lambda task: needs_of(form_of(task)))
    def factory(env: Env) -> Policy:
        if not isinstance(form := form_of(task_of(env)), SimpleUe):
            return SimplePolicy(predict, form)
        remembers = hasattr(predict, "reset")
        return team_of_copies(lambda: with_own_memory(predict) if remembers else predict, env)

    factory.__name__ = factory.__qualname__ = name
    return factory
