"""A rule by which each UE decides alone: fractional power control, a tilt, and giving up.

Each of its four scores is a weighted sum of a few numbers of the UE's simple observation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import cfenv
from cfenv.arrays import Array, Tensor
from cfenv.envs.agents import TeamPolicy
from cfenv.envs.task import task_of
from cfenv.formulas.algebra import library
from cfenv.policies import WrongObservation, require_action
from cfenv.simple.one_ue import FRAME_TERMS, LINK_TERMS, OwnView, SimpleUe

SCORES = ("log power", "tilt", "boost", "giving up")
# What the rule reads, after a constant. Only traffic has those after the first four.
TERMS = (
    "log SNR of link 1",
    "log SNR of link 2",
    "log links above the noise",
    "log strength of the first direction",
    *("log size", "log remaining", "log slots left", "is in its last slot"),
    *("last SE against the rate needed", "log last power, within the frame", "log solo rate"),
)
_COLUMNS = [(LINK_TERMS + FRAME_TERMS).index(term) for term in TERMS]
# One row for each score. `make tune-rules` finds them on training drops.
CONSTANTS = {
    "local": np.array([[0, -1.4, -0.2, 0, 0], [0.8, -0.5, -0.2, -0.3, 0], [0] * 5]),
    "local-sum": np.array([[1, 0, 0, 0, 0], [0.8, -0.5, -0.2, -0.3, 0], [0] * 5]),
    "local-deadlines": np.zeros((4, 12)),
}
_SHARPNESS = 4.0

# From the UEs' simple observations, (..., terms), to their scores.
Scorer = Callable[[Array], Array]


def constants_for(task: cfenv.Task) -> Array:
    """The constants of the tuned task that is most like `task`."""
    if SimpleUe(task).has_frames:
        return CONSTANTS["local-deadlines"]
    return CONSTANTS["local" if task.parts.objective.is_max_min else "local-sum"]


def scores_of(constants: Array, observations: Array) -> Array:
    """The rule's scores, (..., 3), or in traffic (..., 4), under `constants` (..., scores, 1 + terms)."""
    terms = observations[..., _COLUMNS[: constants.shape[-1] - 1], None]
    return constants[..., 0] + (constants[..., 1:] @ terms)[..., 0]


def shapes_of(view: OwnView, scores: Tensor) -> Tensor:
    """The precoders over √p, (..., N, N). A UE whose fourth score is positive stays silent."""
    xp, wanted = library(scores), scores[..., 0]
    # A soft cap at full power, under which training still finds a slope.
    log_power = -xp.logaddexp(0 * wanted, -_SHARPNESS * wanted) / _SHARPNESS
    shapes = view.shapes(log_power, scores[..., 1], scores[..., 2])
    return shapes * (scores[..., 3:] <= 0).all(-1)[..., None, None]


def team_of(make_scorer: Callable[[], Scorer], env: Any) -> TeamPolicy:
    """A policy in which each UE plays the scores of a scorer of its own."""
    task = task_of(env)
    SimpleUe(task)
    require_action(task, SimpleUe.action)
    if task.observation != SimpleUe.observation:
        raise WrongObservation(SimpleUe.observation)

    def make_agent(*_: Any) -> cfenv.Policy:
        form, scorer = SimpleUe(task), make_scorer()

        def decide(own: dict[str, Array]) -> Array:
            view = form.read(own)
            return view.action_for(shapes_of(view, scorer(view.observation)))

        return decide

    return TeamPolicy(make_agent, task)


def local_rule_policy(env: Any) -> cfenv.Policy:
    """Each UE decides alone, by a tuned rule for its power, its directions and giving up."""
    return team_of(lambda: partial(scores_of, constants_for(task_of(env))), env)
