"""The way from a task's observations through the network to its actions."""

from typing import Any

import numpy as np

import cfenv
from cfenv.envs.agents import TeamPolicy
from cfenv.envs.batching import FunctionPolicy
from cfenv.formulas.algebra import library
from cfenv.support.arrays import Array, Observation, Tensor
from cfenv.tasks.graphs import features_of
from cfenv.tasks.layout import entries_of, layout, observed_entries

from ..layers import Weights
from .network import Inputs, outputs

# Pooling weighs a link by about the square root of its gain.
_ATTENTION = 2.3
# A direction's entries are small, as its trace is 1. An output of 1 is this much of an action.
_DIRECTION_SCALE, _OUTPUT_SCALE = 4.0, 0.25


class LinkForm:
    """What the network sees of one step of `task`, and how its outputs make an action."""

    def __init__(self, task: cfenv.Task) -> None:
        self.task = task.replace(observation="compact", episode_length=1)
        self.is_local, self._entries = task.knowledge.is_local, entries_of(self.task)
        self.choices = task.all_choices
        self._flags = [task.objective.is_max_min, task.receiver.is_sampled]

    def architecture(self) -> dict[str, Any]:
        """The arguments of `weight_shapes` that the task decides."""
        shapes = {key: (1, *entry.shape) for key, entry in layout(self.task).items()}
        seen = self.inputs({key: np.zeros(shape, np.float32) for key, shape in shapes.items()})
        widths: dict[str, int] = {}
        for choice in self.choices:
            widths[choice.owner] = widths.get(choice.owner, 0) + self._width(choice)
        sizes = [seen.links.shape[-1], seen.ues.shape[-1]]
        return {"inputs": sizes, "outputs": widths, "is_local": self.is_local}

    def inputs(self, entries: dict[str, Array]) -> Inputs:
        """The network's inputs, from the entries of B observations in their natural shapes."""
        gains, features = entries["gain"].clip(min=-4), features_of(entries, self._entries)
        shape = (*gains.shape, -1)
        under_best = {axis: gains - gains.max(axis, keepdims=True) for axis in (1, 2)}
        shares = {axis: np.exp(_ATTENTION * each) for axis, each in under_best.items()}
        shares = {axis: each / each.sum(axis, keepdims=True) for axis, each in shares.items()}
        axes = (1,) if self.is_local else (1, 2)
        links = [each[axis][..., None] for each in (under_best, shares) for axis in axes]
        links += [gains[..., None]]
        links += [each.reshape(shape) for key, each in features["link"].items() if key != "gain"]
        for key, each in features["ap"].items():
            if key != "one" and not self.is_local:
                links.append(np.broadcast_to(each[:, :, None], (*gains.shape, each.shape[-1])))
        ues = [
            each * _DIRECTION_SCALE ** ("correlation" in key)
            for key, each in features["ue"].items()
        ]
        ues += [gains.max(1)[..., None], features["ue"]["one"] * np.array(self._flags, np.float32)]
        seen = np.concatenate(links, -1), np.concatenate(ues, -1), shares[1]
        if self.is_local:
            return Inputs(*seen)
        others = entries["pilots"] - np.eye(gains.shape[2], dtype=np.float32)
        return Inputs(*seen, shares[2], others / others.sum(-1, keepdims=True).clip(min=1))

    def actions(self, weights: Weights, inputs: Inputs) -> Tensor:
        """The actions, (B, action size), in NumPy or in torch."""
        return _OUTPUT_SCALE * self.joined(outputs(weights, inputs))

    def joined(self, numbers: dict[str, Tensor]) -> Tensor:
        """Each owner's `numbers` in the order of an action, (B, action size)."""
        numbers, by_ue, by_ap = dict(numbers), list[Tensor](), list[Tensor]()
        for choice in self.choices:
            width, owner = self._width(choice), choice.owner
            own, numbers[owner] = numbers[owner][..., :width], numbers[owner][..., width:]
            own = own.swapaxes(1, 2) if owner == "link" else own
            (by_ap if owner == "ap" else by_ue).append(own.reshape(*own.shape[:2], -1))
        xp = library(own)
        shares = [xp.concatenate(each, -1).reshape(len(own), -1) for each in (by_ue, by_ap) if each]
        return xp.concatenate(shares, -1)

    def spreads(self, smooth: float, discrete: float) -> Array:
        """For each number of an action, one of the two values, by its kind of choice."""
        task, spreads = self.task, dict[str, list[float]]()
        for choice in self.choices:
            own = [smooth if choice.is_smooth else discrete] * self._width(choice)
            spreads.setdefault(choice.owner, []).extend(own)
        axes = {"ue": [task.num_ues], "ap": [task.num_aps], "link": [task.num_aps, task.num_ues]}
        tiled = {kind: np.tile(each, (1, *axes[kind], 1)) for kind, each in spreads.items()}
        return self.joined(tiled).astype(np.float32)

    def _width(self, choice: cfenv.Choice) -> int:
        return int(np.prod(choice.shape(self.task)))


def link_policy(weights: Weights, task: cfenv.Task, **_: object) -> cfenv.Policy:
    """The network of `weights` as a policy for the compact observation."""
    form = LinkForm(task)

    def decide(entries: dict[str, Array]) -> Array:
        seen = form.inputs(
            {key: np.asarray(each, np.float32)[None] for key, each in entries.items()}
        )
        return form.actions(weights, seen)[0].clip(-1, 1)

    if form.is_local:
        return TeamPolicy(lambda *_: lambda own: decide(_alone(own, task)), task)
    return FunctionPolicy(lambda observation: decide(observed_entries(observation, task)))


def _alone(own: Observation, task: cfenv.Task) -> dict[str, Array]:
    """One UE's share of an observation, as that of a network with no other UE."""
    shapes = {entry.key: list(entry.shape(task)) for entry in entries_of(task)}
    for entry in entries_of(task):
        if entry.ue_axis is not None:
            shapes[entry.key][entry.ue_axis] = 1
    return {key: np.reshape(own[key], shape) for key, shape in shapes.items()}
