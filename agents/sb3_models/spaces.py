"""Whether a Stable-Baselines3 model was trained on a task's own observations and actions."""

import contextlib
from typing import Any

import numpy as np
from gymnasium import spaces

import cfenv
from cfenv.envs.policies import Needs
from cfenv.simple.one_ue import FRAME_TERMS, LINK_TERMS, SimpleUe
from cfenv.simple.pilots import SimplePilots
from cfenv.simple.policy import Translator, needs_of, simple_form
from cfenv.simple.uplink import BOUND
from cfenv.support.arrays import Space
from cfenv.tasks.actions import action_space
from cfenv.tasks.layout import observation_space
from cfenv.tasks.task import OBSERVATION_KINDS
from cfenv.traffic import TrafficTask

HOW_TO_SUBMIT = (
    "SB3 does not save such wrappers, so submit a function env -> policy that applies the same "
    "change around model.predict (see docs/submitting.md)"
)


def simple_form_of(name: str, data: dict[str, Any], task: cfenv.Task) -> Translator | None:
    """The simple form of `task`, if a model's saved `data` has the shapes of its spaces."""
    observations, actions = data["observation_space"], data["action_space"]
    if isinstance(actions, spaces.Discrete) and SimplePilots.spaces_for(int(actions.n)) == (
        observations,
        actions,
    ):
        if (pilots := SimplePilots(task)).action_space != actions:
            raise cfenv.UnsupportedTask(
                f"{name} chooses among {actions.n} pilots, and this task has {task.pilot_count}"
            )
        return pilots
    _refuse_other_kinds(name, observations, actions, task)
    try:
        form: Translator = SimpleUe(task)
        if (observations, actions) != (form.observation_space, form.action_space):
            form = simple_form(task)
    except cfenv.UnsupportedTask:
        return None
    if not isinstance(actions, spaces.Box) or actions.shape != form.action_space.shape:
        return None
    if _shapes(observations) != _shapes(form.observation_space):
        if actions.shape == action_space(task).shape or (
            "action" in task.INTERFACE and actions.shape == (2 * task.num_ues,)
        ):
            return None
        raise _other_observations(name, observations, [form.observation_space])
    _check_bounds(name, observations, form.observation_space, actions, form.action_space)
    return form


def _refuse_other_kinds(name: str, observations: Any, actions: Any, task: cfenv.Task) -> None:
    """Refuse a model of traffic on a task without, and a simple model of another size or kind."""
    has_frames, is_traffic = isinstance(task, TrafficTask), "frame_size" in _boxes(observations)
    sizes = [space.shape[0] for space in (observations, actions) if len(space.shape or ()) == 1]
    bounded = isinstance(observations, spaces.Box) and (observations.high == BOUND).all()
    # A row of one UE has three actions, and fits every size.
    is_simple = bounded and len(sizes) == 2 and (observations.low == -BOUND).all()
    is_own = is_simple and sizes[1] == 3 and sizes[0] - len(LINK_TERMS) in (0, len(FRAME_TERMS))
    if is_own:
        is_traffic = sizes[0] > len(LINK_TERMS)
    elif is_simple:
        is_traffic = sizes[0] - 1 in (5 * sizes[1], 3 * sizes[1])
    if is_traffic and not has_frames:
        suite = "quick-partial" if is_own else "quick-traffic"
        raise cfenv.UnsupportedTask(
            f"{name} was trained on traffic, which this task lacks: use the suite {suite!r}"
        )
    if is_simple and not is_own:
        form = simple_form(task)
        ours = [*form.observation_space.shape, *(form.action_space.shape or ())]
        if sizes[1] != ours[1] or sizes[0] % ours[0]:  # Stacked frames have their own message.
            raise cfenv.UnsupportedTask(
                f"{name} reads {sizes[0]} numbers and gives {sizes[1]}, but this task's simple "
                f"form shows {ours[0]} and takes {ours[1]}: score it on its own task"
            )


def model_needs(name: str, data: dict[str, Any], task: cfenv.Task) -> Needs:
    """The kinds of observation and action that have the shapes in a model's saved `data`."""
    if form := simple_form_of(name, data, task):
        return needs_of(form)
    needs, shapes = {}, _shapes(data["observation_space"])
    if "action" in task.INTERFACE and data["action_space"].shape != (task.action_size,):
        for kind in task.action_kinds:
            other = task.model_copy(update={"action": kind})
            if data["action_space"].shape == (other.action_size,):
                task, needs = other, {"action": kind}
    for simpler in _simpler_forms(task):
        for kind in (task.observation, *OBSERVATION_KINDS):
            if _shapes(observation_space(simpler.replace(observation=kind))) == shapes:
                return needs | {"observation": kind}
    return needs


def _simpler_forms(task: cfenv.Task) -> list[cfenv.Task]:
    """`task`, then with one-step episodes, and then without its further choices."""
    forms = [task]
    if task.dynamics.is_still and task.episode_length > 1:
        forms.append(task.replace(episode_length=1))
    if task.choice_size:
        forms.append(forms[-1].replace(decisions=("precoders",)))
    return forms


def training_task(name: str, data: dict[str, Any], task: cfenv.Task) -> cfenv.Task:
    """Whichever has the spaces in a model's saved `data`: `task`, or a simpler form of it."""
    *forms, simplest = _simpler_forms(task)
    for form in forms:
        with contextlib.suppress(cfenv.UnsupportedTask):
            _check_spaces(name, data["observation_space"], data["action_space"], form)
            return form
    _check_spaces(name, data["observation_space"], data["action_space"], simplest)
    return simplest


def _check_spaces(name: str, observations: Space, actions: Space, task: cfenv.Task) -> None:
    """Refuse a model whose saved spaces are not the task's, and say why they differ."""
    expected = action_space(task)
    if not isinstance(actions, spaces.Box):
        raise ValueError(
            f"{name} was trained with {type(actions).__name__} actions. {HOW_TO_SUBMIT}"
        )
    if actions.shape != expected.shape:
        raise cfenv.UnsupportedTask(
            f"{name} gives actions of shape {actions.shape}, and this task takes {expected.shape}"
        )
    ours = {kind: observation_space(task.replace(observation=kind)) for kind in OBSERVATION_KINDS}
    if _shapes(ours[task.observation]) != _shapes(observations):
        raise _other_observations(name, observations, list(ours.values()))
    _check_bounds(name, observations, ours[task.observation], actions, expected)


def _check_bounds(
    name: str, observations: Space, ours: Space, actions: spaces.Box, expected: Space
) -> None:
    if not _same_bounds(observations, ours):
        raise ValueError(
            f"{name} was trained on observations with other bounds than the environment's, as "
            f"under Gymnasium's NormalizeObservation or RescaleObservation. {HOW_TO_SUBMIT}"
        )
    if not _same_bounds(actions, expected):
        raise ValueError(
            f"{name} was trained on actions from {actions.low.min():g} to {actions.high.max():g} "
            f"instead of -1 to 1, as under Gymnasium's RescaleAction. {HOW_TO_SUBMIT}"
        )


def _boxes(space: Space) -> dict[str, Any]:
    return dict(space) if isinstance(space, spaces.Dict) else {"": space}


def _shapes(space: Space) -> dict[str, Any]:
    return {key: box.shape for key, box in _boxes(space).items()}


def _same_bounds(saved: Space, ours: Space) -> bool:
    return all(
        np.array_equal(getattr(_boxes(saved)[key], end, np.nan), getattr(box, end))
        for key, box in _boxes(ours).items()
        for end in ("low", "high")
    )


def _other_observations(name: str, saved: Space, candidates: list[Space]) -> ValueError:
    theirs = _shapes(saved)
    for ours in map(_shapes, candidates):
        if theirs.keys() == ours.keys():
            ratios = {np.prod(theirs[key]) / np.prod(ours[key]) for key in ours}
            if len(ratios) == 1 and (frames := float(ratios.pop())).is_integer():
                return ValueError(
                    f"{name} was trained on {frames:.0f} stacked observations, as under "
                    f"VecFrameStack or FrameStackObservation. {HOW_TO_SUBMIT}"
                )
    described = ", ".join(f"{key} {shape}".strip() for key, shape in theirs.items())
    return cfenv.UnsupportedTask(
        f"{name} reads observations of the shape {described}, which this task does not give: it "
        "was trained on another task, or under a wrapper that changes the observation"
    )
