"""A rule by which each UE decides alone: fractional power control, a tilt, and giving up.

Each of its four scores is a weighted sum of a few numbers of the UE's simple observation.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import cfenv
from cfenv.envs.agents import TeamPolicy
from cfenv.envs.policies import declares
from cfenv.formulas.algebra import library
from cfenv.simple.one_ue import FRAME_TERMS, LINK_TERMS, OwnView, SimpleUe
from cfenv.simple.policy import needs_of, simple_team
from cfenv.support.arrays import Array, Tensor
from cfenv.tasks.task import EnvOrTask, task_of

SCORES = ("log power", "tilt", "boost", "giving up")
# What the rule reads, after a constant. Only traffic has those after the first four.
TERMS = (
    "log SNR of link 1",
    "log SNR of link 2",
    "log links above the noise",
    "log strength of the first direction",
    *("log size", "log remaining", "log slots left", "is in its last slot"),
    *("last SE against the rate needed", "log last power, within the frame", "log solo rate"),
    *("evidence", "usual log SE over the solo rate", "usual log power"),
)
_COLUMNS = [(LINK_TERMS + FRAME_TERMS).index(term) for term in TERMS]
# One row for each score. `make tune-rules` finds them on training drops.
# fmt: off
CONSTANTS = {
    "local": np.array([
        [0.71, -2.03, -0.5, -0.5, 1.41],
        [0.76, -0.81, -0.22, -0.69, 0.25],
        [0.37, -0.67, -0.31, -0.17, -1.07],
    ]),
    "local-sum": np.array([
        [0.67, -0.34, -0.99, 0.69, 1.6],
        [1.09, -0.74, -0.04, -0.15, 0.27],
        [-0.31, 0.05, 0.02, -0.6, -1.03],
    ]),
    "local-deadlines": np.array([
        [1.77, 0.02, -1.58, 0, 0.86, 0.97, 1.28, -1.54,
         0.26, 0.88, -0.39, -0.44, -0.37, 0.03, -0.41],
        [0.91, -0.39, -0.25, -0.57, 0.11, 0.3, 0.16, -0.15,
         0.16, -0.45, -0.34, 0.25, -0.03, 0.11, 0.41],
        [0.22, -0.7, 0.19, 0.04, -0.54, 0, -0.23, -0.3,
         -0.5, -0.75, 0.13, -0.09, 0.27, -0.47, -0.55],
        [-0.02, -0.01, -0.07, 0.05, -0.06, 0.03, 1.12, -1.19,
         -0.13, -0.27, -0.06, 0.09, 0.04, -0.27, -0.1],
    ]),
}
# fmt: on
_SHARPNESS = 4.0


def constants_for(task: cfenv.Task) -> Array:
    """The constants of the tuned task that is most like `task`."""
    if SimpleUe(task).has_frames:
        return CONSTANTS["local-deadlines"]
    return CONSTANTS["local" if task.objective.is_max_min else "local-sum"]


def scores_of(constants: Array, observations: Array) -> Array:
    """The scores, (..., 3) or in traffic (..., 4), under `constants`, (..., scores, 1 + terms)."""
    terms = observations[..., _COLUMNS[: constants.shape[-1] - 1], None]
    return constants[..., 0] + (constants[..., 1:] @ terms)[..., 0]


def shapes_of(view: OwnView, scores: Tensor) -> Tensor:
    """The precoders over √p, (..., N, N). A UE whose fourth score is positive stays silent."""
    xp, wanted = library(scores), scores[..., 0]
    # A soft cap at full power, under which training still finds a slope.
    log_power = -xp.logaddexp(0 * wanted, -_SHARPNESS * wanted) / _SHARPNESS
    shapes = view.shapes(log_power, scores[..., 1], scores[..., 2])
    return shapes * ((scores[..., 3:] > 0).sum(-1) == 0)[..., None, None]


def team_of(score: Callable[[Array], Array], env: EnvOrTask) -> TeamPolicy:
    """A policy in which each UE plays what `score` makes of its simple observation."""

    def decide(view: OwnView) -> Array:
        return view.action_for(shapes_of(view, score(view.observation)))

    return simple_team(lambda: decide, env)


@declares(needs_of(SimpleUe))
def local_rule_policy(env: EnvOrTask) -> cfenv.Policy:
    """Each UE decides alone, by a tuned rule for its power, its directions and giving up."""
    return team_of(partial(scores_of, constants_for(task_of(env))), env)
