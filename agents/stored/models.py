"""Every kind of stored weights: its arrays, and the policy that plays them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cfenv
from cfenv.envs.policies import FOR_A_SOLVER, Needs
from cfenv.simple.one_ue import SimpleUe
from cfenv.simple.policy import needs_of
from cfenv.simple.uplink import SimpleUplink
from cfenv.support.arrays import Array
from cfenv_baselines.local_model import policies as local_model

from .. import corrector, directions, mlp, pilot_net, power_net
from .. import scheduler as scheduler
from ..general import network as general
from ..general.policy import General
from ..graph import network as graph
from ..graph.network import graph_policy
from ..layers import Shapes, Weights, under
from ..link_net import network as links
from ..link_net.policy import link_policy
from ..unfolded import UPDATES, Unfolded
from .cards import Card, ModelKind, misfitting_weights, read_arrays

_MAX_LAYERS = 1000


class Model(NamedTuple):
    """A kind of network. Both functions take a card's architecture as keyword arguments.

    Attributes:
        shapes: gives its linear maps.
        policy: from the weights and a task with what it `needs` to the policy.
        needs: its kinds of observation and action.
        precision: the type of the numbers in which it plays.
    """

    shapes: Callable[..., Shapes]
    policy: Callable[..., cfenv.Policy]
    needs: Needs
    precision: type = np.float32


def _as_start(shapes: Callable[..., Shapes]) -> Callable[..., Shapes]:
    return lambda **architecture: under("start", shapes(**architecture))


MODELS: dict[ModelKind, Model] = {
    "graph": Model(graph.weight_shapes, graph_policy, FOR_A_SOLVER, float),
    "general": Model(general.weight_shapes, General, FOR_A_SOLVER, float),
    "unfolded": Model(_as_start(graph.weight_shapes), Unfolded, FOR_A_SOLVER, float),
    "unfolded-general": Model(_as_start(general.weight_shapes), Unfolded, FOR_A_SOLVER, float),
    "mlp": Model(mlp.weight_shapes, mlp.mlp_policy, {"observation": "flat-compact"}),
    "simple": Model(mlp.weight_shapes, mlp.simple_policy, needs_of(SimpleUplink)),
    "simple-ue": Model(mlp.weight_shapes, mlp.simple_ue_policy, needs_of(SimpleUe)),
    "directions": Model(directions.weight_shapes, directions.directions_policy, local_model.NEEDS),
    "scheduler": Model(scheduler.weight_shapes, scheduler.scheduler, {}),
    "local": Model(corrector.weight_shapes, corrector.local_net, needs_of(SimpleUe)),
    "corrector": Model(corrector.weight_shapes, corrector.model_net, local_model.NEEDS),
    "links": Model(links.weight_shapes, link_policy, {"observation": "compact"}),
    "pilots": Model(pilot_net.weight_shapes, pilot_net.pilot_net, FOR_A_SOLVER),
    "powers": Model(power_net.weight_shapes, power_net.power_net, FOR_A_SOLVER),
}


def read_weights(path: Path, card: Card) -> dict[str, Array]:
    """A file's arrays by name, which must be those that its card describes."""
    arrays: dict[str, tuple[int, ...]] = {}
    try:
        if (count := card.architecture.get("layers", 0)) > _MAX_LAYERS:
            raise ValueError(f"it has {count} layers, and at most {_MAX_LAYERS} are read")
        for name, shape in MODELS[card.model].shapes(**card.architecture).items():
            arrays[f"{name}.weight"] = shape.outputs, shape.inputs
            if shape.bias:
                arrays[f"{name}.bias"] = (shape.outputs,)
    except (LookupError, TypeError, ValueError) as error:
        raise misfitting_weights(path, error) from None
    if card.model.startswith("unfolded"):
        arrays["coefficients"] = UPDATES, 3
    return read_arrays(path, arrays)


def policy_of(
    kind: ModelKind, architecture: dict[str, Any], weights: Weights, task: cfenv.Task
) -> cfenv.Policy:
    """The policy of some weights in NumPy, for a task with the model's interface."""
    model = MODELS[kind]
    own: Weights = {name: np.asarray(values, model.precision) for name, values in weights.items()}
    return model.policy(own, task, **architecture)
