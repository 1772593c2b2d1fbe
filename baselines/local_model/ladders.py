"""A UE's ladder of precoders, from quiet to loud, and the scores that choose a place on it."""

import math
from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.formulas.actions import uniform_shape
from cfenv.formulas.algebra import adjoint, indices, library, squared_norm, to_real
from cfenv.support.arrays import Array, Tensor
from cfenv.tasks.still import SE_SCALE

from .links import MODELLED_LINKS, OwnLinks, own_links
from .model import CONSTANTS, Rungs, prices, solve

# In one step, the rungs beside the model's own answer raise ln U′ by these, times 1 + b.
_OFFSETS = np.linspace(-0.8, 0.8, 5)
# In traffic, U is a logarithm, so each rung's cost is about this much of that of full power.
_LOG_COSTS = np.linspace(-6.5, 3.5, 16)
# Only its sign gives a frame up, but training explores by the size of that score.
_SHARPNESS = 3.0
# How much of the usual and of the recent memory of yields is left after a slot.
_KEPT = np.array([0.97, 0.6])
PACING_TERMS = (
    "1",
    "1 / slots left",
    *("usual log SE over the modelled one", "recent log SE over the modelled one"),
    "log rate needed over the highest",
    "log price of the rest of the frame over its worth",
    "log solo rate",
)
# The rows that weigh those: the log margin on the rate needed, and two reasons to give up.
PACING_SCORES = "margin", "out of reach", "too dear"


class Ladder(NamedTuple):
    """What U UEs each see and can choose from."""

    observation: Array  # for a network that corrects the scores, (U, terms)
    scores: Array  # the model's own, (U, scores)
    rungs: Rungs
    needed: Array | None = (
        None  # in traffic: the rate that completes the frame, or 0, in nats, (U,)
    )


def hermitian_roots(covariances: Array) -> Array:
    """The Hermitian F with these F Fᴴ, (..., N, N), which is the form that an action has."""
    values, vectors = np.linalg.eigh(covariances)
    return (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ adjoint(vectors)


def numbers_of(shapes: Array) -> Array:
    """Each UE's action, (..., N²), for its Hermitian precoder over √p, (..., N, N)."""
    numbers = to_real(shapes - uniform_shape(shapes)).astype(np.float32)
    return numbers.reshape(*shapes.shape[:-2], -1)


def _solved(links: OwnLinks, constants: Array, offsets: Array, task: cfenv.Task) -> Rungs:
    rungs = solve(links, constants, offsets, task.backend)
    return rungs._replace(shapes=hermitian_roots(rungs.shapes @ adjoint(rungs.shapes)))


def _between(shapes: Tensor, place: Tensor) -> Tensor:
    """The shapes, (U, J, N, N), at a `place` from 0 to J − 1, (..., U)."""
    count = shapes.shape[1]
    nearness = (1 - abs(place.clip(0, count - 1)[..., None] - indices(count, place))).clip(min=0)
    return (nearness[..., None, None] * shapes).sum(-3)


class OneStep:
    """The local model for one decision. Its scores move a UE along the ladder, and reshape it."""

    def __init__(self, task: cfenv.Task, constants: Array, corrected: bool = False) -> None:
        self.task, self.constants, self._corrected = task, constants, corrected

    def read(self, own: dict[str, Array]) -> Ladder:
        """From UEs' shares of a full observation, each (U, size)."""
        links, steepness = own_links(own, self.task), np.exp(self.constants[..., 6:7])
        priority = np.log(links.weights.clip(min=1e-9))[:, None]
        offsets = priority * (steepness if self.task.objective.is_max_min else 1)
        if self._corrected:
            offsets = offsets + _OFFSETS * (1 + steepness)
        rungs = _solved(links, self.constants, offsets, self.task)
        seen = link_terms(links, rungs, own) if self._corrected else offsets
        return Ladder(seen, np.zeros((len(seen), 3)), rungs)

    def shapes(self, ladder: Ladder, scores: Tensor) -> Tensor:
        """The precoders over √p, (U, N, N), in NumPy or in torch."""
        return chosen_shapes(ladder, scores)

    def note(self, ladder: Ladder, scores: Array) -> None:
        """One step needs no memory of what was played."""


def chosen_shapes(ladder: Ladder, scores: Tensor) -> Tensor:
    """One step's shapes. The scores move from the middle rung, raise the log power, and sharpen."""
    rungs = library(scores).asarray(ladder.rungs.shapes, device=scores.device)
    shapes = _between(rungs, (rungs.shape[1] - 1) / 2 + 2 * scores[:, 0])
    power = squared_norm(shapes).clip(min=1e-30)[..., None, None]
    sharper = shapes + scores[:, 2, None, None] * (shapes @ adjoint(shapes) @ shapes) / power
    wanted = (power * library(scores).exp(scores[:, 1, None, None])).clip(max=1)
    return sharper * (wanted / squared_norm(sharper).clip(min=1e-30)[..., None, None]) ** 0.5


class Paced:
    """The local model for traffic: each UE sends just fast enough for its frame, or gives it up.

    Its scores are the log margin on the rate that is needed, and the giving up. It has a memory,
    so show it each slot in turn, and `note` what was played.
    """

    def __init__(self, task: cfenv.Task, constants: Array, corrected: bool = False) -> None:
        self.task, self.constants, self._corrected = task, constants, corrected
        self._nats = math.log(2) / (1 - task.pilot_count * task.ue_antennas / task.coherence_length)
        self._seen = b""
        self._sums, self._planned = np.zeros((2, 2, 1)), np.zeros(1)

    def read(self, own: dict[str, Array]) -> Ladder:
        """From UEs' shares of a full observation, each (U, size)."""
        traffic = cfenv.traffic_from_observation(own, self.task)
        solo = self._nats * traffic.solo_rate[:, 0].clip(min=1e-9)
        if (seen := b"".join(own[key].tobytes() for key in ("gain", "power"))) != self._seen:
            self._seen = seen
            self._survey(own)
        yields, evidence = self._remember(own)
        rates, slots = self._rungs.rates, traffic.slots_left[:, 0].clip(min=1)
        needed = self._nats * traffic.remaining[:, 0] / slots
        least, size = np.maximum(needed, 1e-6 * solo), self._nats * traffic.size[:, 0] + 1e-9
        cost = _interpolated(least, rates, self._rungs.costs) * slots
        worth = size * traffic.weights[:, 0].clip(min=1e-9)
        logs = np.log([least / rates[:, -1], cost / worth + 1e-9, solo / 2])
        terms = np.array([0 * solo + 1, 1 / slots, *yields, *logs]).T
        rows = self.constants[..., len(CONSTANTS) :]
        sums = (rows.reshape(*rows.shape[:-1], 3, -1) @ terms[..., None])[..., 0]
        scores = np.stack([sums[:, 0], _SHARPNESS * sums[:, 1:].max(1)], -1)
        if self._corrected:
            more = np.log(slots), least * slots / size, own["slots_to_end"][:, 0], *evidence
            each = [self._terms, terms[:, 1:], np.array(more).T, sums, own["last_power"] ** 0.5]
            terms = np.concatenate(each, -1, dtype=np.float32).clip(-6, 6)
        return Ladder(terms, scores, self._rungs, needed)

    def rest(self, own: dict[str, Array]) -> None:
        """Pass a slot without a frame, in place of `read` and `note`."""
        self._remember(own)
        self._planned = np.zeros(1)

    def shapes(self, ladder: Ladder, scores: Array) -> Array:
        """The precoders over √p, (..., U, N, N), for scores (..., U, 2)."""
        rates, aim = ladder.rungs.rates, self._aim(ladder, scores)
        place = _interpolated(aim, rates, np.arange(rates.shape[1]) + 0 * rates)
        quieter = np.sqrt(np.minimum(aim / rates[:, 0], 1))[..., None, None]
        return quieter * _between(ladder.rungs.shapes, place)

    def note(self, ladder: Ladder, scores: Array) -> None:
        """Remember the modelled rates of the scores that are played."""
        self._planned = self._aim(ladder, scores)

    def _aim(self, ladder: Ladder, scores: Array) -> Array:
        wanted = ladder.needed * np.exp(scores[..., 0].clip(-9, 9)) * (scores[..., 1] <= 0)
        return np.minimum(wanted, ladder.rungs.rates[:, -1])

    def _survey(self, own: dict[str, Array]) -> None:
        links = own_links(own, self.task)
        constants = np.broadcast_to(self.constants, (len(links.snr), self.constants.shape[-1]))
        full = prices(links, constants).diagonal(0, 1, 2).real.mean(-1)
        rungs = _solved(links, constants, np.log(full)[:, None] + _LOG_COSTS, self.task)
        rising = np.maximum.accumulate(rungs.rates.clip(min=1e-12), 1)
        self._rungs = rungs._replace(rates=rising * (1 + 1e-9 * np.arange(len(_LOG_COSTS))))
        if self._corrected:
            self._terms = link_terms(links, self._rungs, own)

    def _remember(self, own: dict[str, Array]) -> tuple[Array, Array]:
        """The usual and the recent log yield, and the evidence for each: both (2, U)."""
        real = self._nats * SE_SCALE * own["last_spectral_efficiency"][:, 0]
        goes_on = own["slots_to_end"][:, 0] < 1
        if not goes_on.any():
            self._sums, self._planned = np.zeros((2, 2, len(real))), 0 * real
        was_sent = (self._planned > 0) & (real > 0)
        surprise = np.log(np.maximum(real, 1e-30) / np.maximum(self._planned, 1e-30)).clip(-2, 2)
        news = np.array([surprise * was_sent, was_sent])[:, None]
        self._sums = (_KEPT[:, None] * self._sums + news) * goes_on
        means = self._sums / (self._sums[1] + 0.5)
        return means[0], means[1]


def _interpolated(x: Array, xs: Array, ys: Array) -> Array:
    """The broken lines through (xs, ys), both (U, J), at `x`, (..., U)."""
    covered = ((x[..., None] - xs[:, :-1]) / np.diff(xs)).clip(0, 1)
    return ys[:, 0] * np.minimum(x / xs[:, 0], 1) + (covered * np.diff(ys)).sum(-1)


def link_terms(links: OwnLinks, rungs: Rungs, own: dict[str, Array]) -> Array:
    """What a network sees of each UE's links and ladder, (U, terms). It suits any size."""
    snr, count = np.sort(links.snr)[:, ::-1], rungs.rates.shape[1]
    ranks = [*range(MODELLED_LINKS), snr.shape[1] // 2, snr.shape[1] - 1]
    ends, best = [0, count // 2, -1], links.snr.argmax(1)[:, None]
    _, rows, _ = links.shape.shape
    columns = [
        np.log(snr[:, np.minimum(ranks, snr.shape[1] - 1)] + 1e-6) / 4,
        np.log(rungs.rates[:, ends] + 1e-4) / 2,
        np.log(rungs.costs[:, ends] + 1e-6) / 4,
        np.log(squared_norm(rungs.shapes[:, ends]) + 1e-8) / 4,
        np.take_along_axis(links.purity, best, 1),
        links.purity.mean(1, keepdims=True),
        squared_norm(links.shape)[:, None] / rows - 1,
        1 - own.get("scattered_share", np.ones(1)[None]).mean(1, keepdims=True) + 0 * best,
        np.log(own["pilots"].sum(1, keepdims=True)),
        np.log(links.weights[:, None].clip(min=1e-3)),
        np.log([rows / 2, rungs.shapes.shape[-1] / 2]) + 0 * best,
    ]
    return np.concatenate(columns, -1, dtype=np.float32).clip(-6, 6)
