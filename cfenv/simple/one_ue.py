"""The simple form of one UE's decision. Its spaces are the same for networks of every size."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from cfenv.envs.policies import require_precoders
from cfenv.formulas.actions import uniform_shape
from cfenv.formulas.algebra import adjoint, library, to_hermitian, to_real
from cfenv.simple.uplink import BOUND
from cfenv.support.arrays import Array, Tensor
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.actions import widened
from cfenv.tasks.radio_entries import DECIBEL_SCALE, from_decibels
from cfenv.tasks.still import SE_SCALE
from cfenv.tasks.task import Task
from cfenv.traffic.entries import traffic_from_observation
from cfenv.traffic.priorities import even_spending
from cfenv.traffic.task import TrafficTask

_STRONGEST_LINKS = 8
# The observation's numbers. A link's SNR is that of one pair of antennas at full power.
LINK_TERMS = (
    *(f"log SNR of link {rank + 1}" for rank in range(_STRONGEST_LINKS)),
    "log links above the noise",
    *(f"log strength of the {each} direction" for each in ("first", "second", "last")),
    "log priority",
)
# Traffic adds these. Sizes are in slots at the UE's solo rate.
FRAME_TERMS = (
    "has a frame",
    "log size",
    "log remaining",
    "log slots left",
    "is in its last slot",
    "last SE against the rate needed",
    "log last power, within the frame",
    "last SE over the solo rate",
    "last amplitude",
    "log solo rate",
    "log energy for each slot",
    "share of the episode left",
    # The UE remembers how its sending has fared, which tells it how much the others disturb it.
    *("evidence", "usual log SE over the solo rate", "usual log power"),
    *("recent evidence", "recent log SE over the solo rate", "recent log power"),
)
# How much of the usual and of the recent memory is left after a slot.
_KEPT = np.array([[0.98], [0.7]])
# An action just above −1 lowers the power by 40 dB.
_LOG_POWER_RANGE, _SHAPE_RANGE = 9.2, 2.0


class OwnView(NamedTuple):
    """What some UEs each see, and what turns their answers into precoders."""

    observation: Array  # (..., terms)
    directions: Tensor  # each UE's as columns, the strongest first, (..., N, N)
    log_strengths: Tensor  # of those, over their mean, (..., N)

    def shapes(self, log_power: Tensor, tilt: Tensor, boost: Tensor) -> Tensor:
        """Precoders over √p, (..., N, N), for three numbers of each UE, in NumPy or in torch.

        A direction's power is in proportion to its strength to the power of `tilt`, and the
        strongest one's is multiplied by exp(`boost`).
        """
        xp, logits = library(log_power), tilt[..., None] * self.log_strengths
        logits = xp.concatenate([logits[..., :1] + boost[..., None], logits[..., 1:]], -1)
        amplitudes = xp.exp((logits - xp.amax(logits, -1)[..., None]) / 2)
        scale = xp.exp(log_power / 2) * (amplitudes**2).sum(-1) ** -0.5
        return self.directions * (amplitudes * scale[..., None])[..., None, :]

    def action_for(self, shapes: Array) -> Array:
        """Each UE's ordinary action, (..., N²), for what `shapes` gave."""
        root = shapes @ adjoint(self.directions)
        numbers = to_real(root - uniform_shape(root)).astype(np.float32)
        return numbers.reshape(*numbers.shape[:-2], -1)

    def action(self, simple: Array) -> Array:
        """Each UE's ordinary action, (..., N²), for a simple one, (..., 3)."""
        power, tilt, boost = np.moveaxis(simple.clip(-1, 1).astype(float), -1, 0)
        log_power = np.where(power > -1, -_LOG_POWER_RANGE * np.minimum(power, 0) ** 2, -np.inf)
        return self.action_for(self.shapes(log_power, _SHAPE_RANGE * tilt, _SHAPE_RANGE * boost))


class SimpleUe:
    """One UE's simple spaces, and the way to them from its share of the ordinary observation.

    In traffic it has a memory, so show it each slot of an episode in turn.
    """

    # The ordinary interface that `read` needs.
    observation, action = "compact", "precoders"

    def __init__(self, task: Task) -> None:
        if task.joint_pilots:
            raise UnsupportedTask("joint_pilots is true, which has no simple form: leave it out")
        require_precoders(task.with_standard_interface())
        self.task, self.has_frames = task, isinstance(task, TrafficTask)
        self.terms = LINK_TERMS + FRAME_TERMS * self.has_frames
        self.observation_space = spaces.Box(-BOUND, BOUND, (len(self.terms),), np.float32)
        self.action_space = spaces.Box(-1.0, 1.0, (3,), np.float32)
        self._last: tuple[bytes, OwnView] | None = None
        self.forget()

    def forget(self) -> None:
        """Clear the memory. The first slot of an episode does so too."""
        self._sums: Array = np.zeros((len(_KEPT), 3))
        self._remembered_at: Array | float = np.inf

    def read(self, own: dict[str, Array]) -> OwnView:
        """The view of UEs' `own` entries, each (..., size)."""
        matrices = own.get("estimate_correlation", own["transmit_correlation"])
        key = b"".join(
            each.tobytes() for each in (matrices, own["gain"], own["power"], own["weights"])
        )
        if self._last is None or self._last[0] != key:
            self._last = key, self._survey(own, matrices)
        view = self._last[1]
        parts = [view.observation, *([self._frame_terms(own)] if self.has_frames else [])]
        terms = np.concatenate(parts, -1, dtype=np.float32)
        return view._replace(observation=np.minimum(np.maximum(terms, -BOUND), BOUND))

    def is_unscaled(self, observations: Array) -> bool:
        """Whether observations are as we give them: links and directions are sorted. NaN passes."""
        links = observations[..., :_STRONGEST_LINKS]
        strengths = observations[..., _STRONGEST_LINKS + 1 : _STRONGEST_LINKS + 4]
        return not any((np.diff(each) > 1e-4).any() for each in (links, strengths))

    def _survey(self, own: dict[str, Array], matrices: Array) -> OwnView:
        antennas, levels = self.task.ue_antennas, own["gain"] + own["power"]
        square = matrices.reshape(*matrices.shape[:-1], antennas, antennas).astype(float)
        values, vectors = np.linalg.eigh(to_hermitian(square))
        strengths = np.log(np.maximum(antennas * values[..., ::-1], 1e-3))
        snr = from_decibels(levels)
        padded = np.concatenate([levels, np.full((*levels.shape[:-1], _STRONGEST_LINKS), -9)], -1)
        columns = [
            -np.sort(-padded)[..., :_STRONGEST_LINKS].clip(max=3) * (DECIBEL_SCALE / 13),
            np.log((snr / (1 + snr)).sum(-1, keepdims=True) + 1e-3),
            strengths[..., [0, min(1, antennas - 1), -1]],
            np.log(np.maximum(np.exp2(own["weights"]) - 1, 1e-3)),
        ]
        return OwnView(np.concatenate(columns, -1), vectors[..., ::-1], strengths)

    def _frame_terms(self, own: dict[str, Array]) -> Array:
        """The `FRAME_TERMS`. Those of the frame itself are zero without one."""
        traffic = traffic_from_observation(own, self.task)
        solo, slots = np.maximum(traffic.solo_rate, 1e-9), np.maximum(traffic.slots_left, 1)
        remaining = np.maximum(traffic.remaining, 1e-3 * solo)
        last, needed = SE_SCALE * own["last_spectral_efficiency"], remaining / slots
        was_sent = (traffic.remaining < traffic.size) & (own["last_power"] > 1e-9)
        to_end = np.expand_dims(traffic.slots_to_end, -1)
        spending = even_spending(traffic.max_power, traffic.energy, to_end) / traffic.max_power
        frame = [
            np.ones_like(solo),
            np.log(np.maximum(traffic.size / solo, 1e-3)),
            np.log(remaining / solo),
            np.log(slots),
            slots == 1,
            was_sent * (last - needed) / (last + needed),
            was_sent * np.log(np.maximum(own["last_power"], 1e-4)) / 3,
        ]
        rest = [last / solo, np.sqrt(own["last_power"]), np.log(solo / 3)]
        rest += [np.log(np.maximum(spending, 1e-3)), own["slots_to_end"]]
        rest += [self._remember(last / solo, own["last_power"], own["slots_to_end"])]
        return np.concatenate([np.concatenate(frame, -1) * (traffic.size > 0), *rest], -1)

    def _remember(self, share: Array, power: Array, time_left: Array) -> Array:
        """The memory's terms, (..., 6), after a slot. Each argument is (..., 1)."""
        logs = np.log(np.maximum(np.concatenate([share, power], -1), 1e-4))
        news = np.concatenate([np.ones_like(share), logs * (1, 1 / 3)], -1) * (power > 1e-9)
        is_news, goes_on = (time_left < self._remembered_at)[..., None], (time_left < 1)[..., None]
        sums = np.where(is_news, _KEPT * self._sums + news[..., None, :], self._sums) * goes_on
        self._sums, self._remembered_at = sums, time_left.copy()
        return (sums / (sums[..., :1] + 0.5)).reshape(*share.shape[:-1], -1)


def own_action(task: Task, numbers: Array) -> Array:
    """All UEs' ordinary numbers, (..., K, N²), as the single-agent action."""
    return widened(task, numbers.reshape(*numbers.shape[:-2], -1))
