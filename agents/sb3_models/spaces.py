"""Whether a Stable-Baselines3 model was trained on a task's own observations and actions."""

import contextlib
from typing import Any

import numpy as np
from gymnasium import spaces

import cfenv
from cfenv.envs.actions import action_space
from cfenv.envs.observations import observation_space
from cfenv.envs.task import OBSERVATION_KINDS
from cfenv.policies import WrongAction, WrongObservation
from cfenv.simple.one_ue import SimpleUe
from cfenv.simple.policy import SimpleForm, simple_form

HOW_TO_SUBMIT = (
    "SB3 does not save such wrappers, so submit a function env -> policy that applies the same "
    "change around model.predict (see docs/submitting.md)"
)


def simple_form_of(name: str, data: dict[str, Any], task: cfenv.Task) -> SimpleForm | None:
    """The simple form of `task`, if a model's saved `data` has the shapes of its spaces."""
    observations, actions = data["observation_space"], data["action_space"]
    try:
        form: SimpleForm = SimpleUe(task)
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


def training_task(name: str, data: dict[str, Any], task: cfenv.Task) -> cfenv.Task:
    """Whichever has the spaces in a model's saved `data`: `task`, or a simpler form of it."""
    forms = [task]
    if task.parts.dynamics.is_still and task.episode_length > 1:
        forms.append(task.replace(episode_length=1))
    if task.choice_size:
        forms.append(forms[-1].replace(decisions=("precoders",)))
    for form in forms[:-1]:
        with contextlib.suppress(cfenv.UnsupportedTask):
            _check_spaces(name, data["observation_space"], data["action_space"], form)
            return form
    _check_spaces(name, data["observation_space"], data["action_space"], forms[-1])
    return forms[-1]


def _check_spaces(name: str, observations: Any, actions: Any, task: cfenv.Task) -> None:
    """Refuse a model whose saved spaces are not the task's, and say why they differ."""
    expected = action_space(task)
    if not isinstance(actions, spaces.Box):
        raise ValueError(
            f"{name} was trained with {type(actions).__name__} actions. {HOW_TO_SUBMIT}"
        )
    for kind in ("precoders", "priorities") if "action" in task.INTERFACE else ():
        other = task.model_copy(update={"action": kind})
        if expected.shape != actions.shape == (other.action_size,):
            raise WrongAction(kind)
    if actions.shape != expected.shape:
        raise cfenv.UnsupportedTask(
            f"{name} gives actions of shape {actions.shape}, and this task takes {expected.shape}"
        )
    ours = {kind: observation_space(task.replace(observation=kind)) for kind in OBSERVATION_KINDS}
    kinds = [kind for kind, space in ours.items() if _shapes(space) == _shapes(observations)]
    if not kinds:
        raise _other_observations(name, observations, list(ours.values()))
    if task.observation not in kinds:
        raise WrongObservation(kinds[0])
    _check_bounds(name, observations, ours[task.observation], actions, expected)


def _check_bounds(name: str, observations: Any, ours: Any, actions: Any, expected: Any) -> None:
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


def _boxes(space: Any) -> dict[str, Any]:
    return dict(space) if isinstance(space, spaces.Dict) else {"": space}


def _shapes(space: Any) -> dict[str, Any]:
    return {key: box.shape for key, box in _boxes(space).items()}


def _same_bounds(saved: Any, ours: Any) -> bool:
    return all(
        np.array_equal(getattr(_boxes(saved)[key], end, np.nan), getattr(box, end))
        for key, box in _boxes(ours).items()
        for end in ("low", "high")
    )


def _other_observations(name: str, saved: Any, candidates: list[Any]) -> ValueError:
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
