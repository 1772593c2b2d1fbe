"""The network of `reinforce` and `backprop`: each UE sets its power, and weighs a few directions.

It has no model of the radio links. It sees logarithms of gains, and the spectra of a few weighted
means of each UE's own correlations. Unless each UE decides alone, UEs that APs hear together
exchange messages.
"""

from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.envs.agents import TeamPolicy
from cfenv.envs.batching import Batching
from cfenv.envs.team import by_ue
from cfenv.formulas.algebra import adjoint, identity, library, squared_norm, to_hermitian, to_real
from cfenv.simple.one_ue import LINK_TERMS, SimpleUe, own_action
from cfenv.support.arrays import Array, Observation, Tensor
from cfenv.tasks.radio_entries import from_decibels
from cfenv_baselines.local_model.ladders import numbers_of

from . import scheduler
from .layers import NEAR_ZERO, Linear, Shapes, Weights

# A UE's links are weighted by their shares of what their APs hear and by its square, and by these
# powers of their own strength.
_STRENGTH_POWERS = 1, 0.3
_MEANS = 2 + len(_STRENGTH_POWERS)
_FAINTEST_DIRECTION, _SQUARINGS = 0.005, 5


class Seen(NamedTuple):
    """The K UEs of B networks."""

    nodes: Tensor  # (B, K, terms)
    edges: Tensor  # (B, relations, K, K); where each UE decides alone, those of B·K lone UEs
    logarithms: Tensor  # of the means of the correlations, (B, K, means, N, N)
    is_active: Tensor  # whether a UE has anything to send, (B, K)


def weight_shapes(terms: int, width: int, layers: int) -> Shapes:
    """The linear maps of the scheduler's graph network, with other inputs and outputs."""
    ends = {"embed": Linear(terms, width), "out": Linear(width, 1 + _MEANS, start=NEAR_ZERO)}
    return scheduler.weight_shapes(width, layers) | ends


def read(own: dict[str, Array], form: SimpleUe) -> Seen:
    """From the UEs' shares of full observations, each (B, K, size). `form` has their memory."""
    (_, _, rows, antennas), is_local = form.task.shape, form.task.knowledge.is_local
    snr = from_decibels(own["gain"] + own["power"])
    blocks = own["correlation"].reshape(*snr.shape, *[antennas, rows] * 2)
    links = np.einsum("bkmaici->bkmca", blocks)
    if "line_of_sight" in own:
        steady = (
            np.ascontiguousarray(own["line_of_sight"])
            .view(np.complex64)
            .reshape(*snr.shape, rows, antennas)
        )
        links = links * own["scattered_share"][..., None, None] + to_real(adjoint(steady) @ steady)
    shares = own.get("serving", 1) * snr / (1 + (snr if is_local else snr.sum(1, keepdims=True)))
    weights = np.stack([shares, shares**2, *(snr**power for power in _STRENGTH_POWERS)], 2)
    means = weights / (weights.sum(-1, keepdims=True) + 1e-30) @ links.reshape(*snr.shape, -1)
    view = form.read(own | {"transmit_correlation": means[:, :, 0]})
    values, vectors = np.linalg.eigh(to_hermitian(means.reshape(*means.shape[:3], antennas, -1)))
    logs = np.log(antennas * values.clip(min=0) + _FAINTEST_DIRECTION)
    logarithms = (vectors * logs[..., None, :]) @ adjoint(vectors)
    first = view.directions[:, :, None, :, :1]
    along_first = (adjoint(first) @ logarithms @ first).real[..., 0, 0]
    nodes = [view.observation, logs[..., -1], logs[..., 0] / 2, along_first]
    is_active = view.observation[..., len(LINK_TERMS)] if form.has_frames else 1 + 0 * snr[..., 0]
    edges = np.zeros((is_active.size, scheduler.RELATIONS, 1, 1), np.float32)
    if not is_local:
        edges = scheduler.disturbances(snr.mT, own["pilots"]) * is_active[:, None, None]
        heard = snr / (1 + (snr * is_active[..., None]).sum(1, keepdims=True))
        best = np.sort(heard)[..., np.arange(-1, -4, -1).clip(-snr.shape[-1])]
        nodes += [np.log(each + 1e-3) / 2 for each in (best, heard.sum(-1, keepdims=True))]
        nodes += [np.log(edges.sum(-1).mT + 0.03) / 2]
    return Seen(np.concatenate(nodes, -1, dtype=np.float32), edges, logarithms, is_active)


def scores(weights: Weights, seen: Seen) -> Tensor:
    """Each UE's score for its power, and then one for each mean, (B, K, 1 + means)."""
    nodes = seen.nodes.reshape(len(seen.edges), seen.edges.shape[-1], -1)
    found = scheduler.corrections(weights, scheduler.hidden_states(weights, nodes, seen.edges))
    return found.reshape(*seen.is_active.shape, -1)


def shapes(seen: Seen, chosen: Tensor) -> Tensor:
    """The precoders over √p, (..., B, K, N, N), for the scores `chosen`, in NumPy or in torch.

    Each is the exponential of the logarithms' weighted sum, so zero scores spread the power evenly.
    """
    xp = library(chosen)
    step = (chosen[..., 1:, None, None] * seen.logarithms).sum(-3) / 2**_SQUARINGS
    found = identity(step.shape[-1], step) + step + step @ step / 2
    for _ in range(_SQUARINGS):
        found = found @ found
        found = found / squared_norm(found)[..., None, None] ** 0.5
    # A soft cap at full power, under which training still finds a slope.
    log_power = -xp.logaddexp(0 * chosen[..., 0], -8 * chosen[..., 0] - 1) / 2
    return found * xp.exp(log_power / 2)[..., None, None]


def actions(seen: Seen, chosen: Array, task: cfenv.Task) -> Array:
    """The actions, (..., B, action size), for the scores `chosen`."""
    return own_action(task, numbers_of(shapes(seen, chosen)))


class _Deciding(Batching):
    """One controller or, given its own share of the observation, one UE."""

    def __init__(self, weights: Weights, task: cfenv.Task) -> None:
        self._weights, self._task, self._form = weights, task, SimpleUe(task)
        self._rows: dict[int, _Deciding] = {}

    def for_row(self, row: int) -> "_Deciding":
        return self._rows.setdefault(row, _Deciding(self._weights, self._task))

    def __call__(self, observation: Observation) -> Array:
        if self._task.knowledge.is_local:
            seen = read({k: v[None, None] for k, v in dict(observation).items()}, self._form)
            return numbers_of(shapes(seen, scores(self._weights, seen)))[0, 0]
        seen = read({k: v[None] for k, v in by_ue(observation, self._task).items()}, self._form)
        return actions(seen, scores(self._weights, seen), self._task)[0]


def directions_policy(weights: Weights, task: cfenv.Task, **_: object) -> cfenv.Policy:
    """The network of `weights` as a policy for the full observation."""
    if task.knowledge.is_local:
        return TeamPolicy(lambda *_: _Deciding(weights, task), task)
    return _Deciding(weights, task)
