"""Which tasks a set of trained weights may play."""

from typing import Any

import cfenv
from cfenv.channels import Independent, Kronecker, Weichselberger
from cfenv.envs.policies import require_precoders
from cfenv.tasks.task import SIZE_FIELDS

from ..link_net.policy import LinkForm
from ..power_net import rules_of
from .cards import Card

# A model is carried across these fields, which change numbers that it observes. Any other field,
# such as one added later, changes the rules, so a task must have the value that training had.
_CARRIED = {
    *SIZE_FIELDS,
    *("area_side", "wrap_around", "height_difference", "gain_at_1m_db", "path_loss_exponent"),
    *("shadowing_db", "shadowing_ap_share", "decorrelation_distance", "bases", "dominant_share"),
    *("noise_density_dbm", "bandwidth", "noise_figure_db", "coherence_length", "num_pilots"),
    *("max_power", "power_range", "weights", "weight_range", "samples", "episode_length"),
    *("description", "observation", "networks", "reference", "pilot_rule", "shadowing", "scenes"),
    *("backend", "fast_samples", "decisions", "soundings", "reading", "held_out"),
}
_DEFAULTS = cfenv.Task().model_dump(mode="json")
_PAPERS_FADINGS = {Weichselberger.name, Kronecker.name, Independent.name}


def trained_value(card: Card, name: str) -> Any:
    """A field of the task that a model was trained on. An older card lacks the newer fields."""
    if name == "held_out":  # Older cards have 0 for none.
        return card.task.get(name) or None
    return card.task.get(name, _DEFAULTS.get(name))


def general_misfit(task: cfenv.Task, sets_pilots: bool = False) -> str:
    """Why the general precoder cannot play `task`, or nothing if it can."""
    if task.joint_pilots and not sets_pilots:
        return "leaves the pilots as they are, but the task has joint_pilots"
    if not task.dynamics.is_still:
        return f"was not trained with dynamics = {task.dynamics.name!r}"
    unknown = list(map(str, task.outside_parts()))
    return f"was not trained with {' or '.join(map(repr, unknown))}" if unknown else ""


def misfit(card: Card, task: cfenv.Task) -> str:
    """Why the model of `card` cannot play `task`, or nothing if it can."""
    if card.model == "links":
        return _differences(
            card, task, cfenv.Task.model_fields.keys() - _CARRIED | {"decisions"}
        ) or _widths(card, task)
    if card.model == "pilots":  # It reads only what every channel has, and only sets pilots.
        return _differences(card, task, {"receiver", "objective", "dynamics", "knowledge"})
    if card.model == "powers":
        if rules_of(task) not in card.architecture["rules"]:
            return f"was not trained with {' and '.join(map(repr, rules_of(task)))}"
        return _differences(card, task, {"dynamics"})
    require_precoders(task.with_standard_interface())
    if card.model == "general":
        return general_misfit(task, bool(card.architecture.get("sets_pilots")))
    if card.model == "unfolded-general":
        return general_misfit(task) or _differences(card, task, {"receiver", "objective"})
    carried = _CARRIED - set(SIZE_FIELDS) if card.model in ("mlp", "simple") else _CARRIED
    if card.model in ("local", "corrector", "scheduler", "directions", "simple-ue"):
        carried = carried | {"fading", "rician"}  # They read only what every channel has.
    if card.model == "scheduler" and not task.knowledge.is_local:
        carried = carried | {"knowledge"}
    if {task.fading, trained_value(card, "fading")} <= _PAPERS_FADINGS:
        carried = carried | {"fading"}
    if (card.task.get("battery_slots") is None) != (getattr(task, "battery_slots", None) is None):
        with_battery = card.task.get("battery_slots") is not None
        if trained_value(card, "dynamics") == task.dynamics:
            return f"was trained {'with' if with_battery else 'without'} batteries"
    return _differences(card, task, cfenv.Task.model_fields.keys() - carried)


def _widths(card: Card, task: cfenv.Task) -> str:
    for name, value in LinkForm(task).architecture().items():
        if (trained := card.architecture.get(name)) != value:
            return f"has the {name} {trained}, but this task's antennas or pilots need {value}"
    return ""


def _differences(card: Card, task: cfenv.Task, names: set[str]) -> str:
    fields = task.model_dump(mode="json", include=names)
    return ", and ".join(
        f"was trained with {name} = {trained_value(card, name)!r}, not {value!r}"
        for name, value in fields.items()
        # An older card has only the name of a part with parameters.
        if trained_value(card, name) not in (value, getattr(task, name))
    )
