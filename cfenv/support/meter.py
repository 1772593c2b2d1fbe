"""What a learner uses of the benchmark: how many rewards, in which form, and on which track."""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import numpy as np

Track: TypeAlias = Literal["rewards", "gradients", "model"]
TRACKS: tuple[Track, ...] = get_args(Track)
# It names a folder that exists while a learner trains. Its child processes leave a mark there.
_VARIABLE = "CFENV_METER"
_INHERITED = os.environ.get(_VARIABLE)
_IS_FREE = ContextVar("is_free", default=False)
_LOCK = threading.Lock()


class OverBudget(ValueError):
    """Raised by the call that takes a learner past its budget of rewards."""


@dataclass
class Meter:
    """One training run's use. A process has one at a time, which all its threads share."""

    budget: float
    seed: int
    rewards: int = 0
    forms: set[str] = field(default_factory=set)
    # The tracks, and "problems" for those of a vector environment.
    uses: set[str] = field(default_factory=set)
    process: int = field(default_factory=os.getpid)
    unseeded: int = 0

    @property
    def track(self) -> Track:
        """The most that was used. A vector environment's problems may serve gradients alone."""
        if "model" in self.uses or self.uses == {"problems"}:
            return "model"
        return "gradients" if "gradients" in self.uses else "rewards"

    def check(self) -> None:
        """Refuse a run that has passed its budget."""
        if self.rewards > self.budget:
            raise OverBudget(
                f"the learner has used {self.rewards:,} rewards, past its budget of "
                f"{self.budget:,}: stop earlier. Each step and each scored action counts, and "
                "Stable-Baselines3 rounds `learn` up to whole rollouts"
            )


_meter: Meter | None = None


@contextlib.contextmanager
def metering(budget: float, seed: int) -> Iterator[Meter]:
    """Count what the block uses. It is an error to pass the `budget`, or to train elsewhere."""
    global _meter
    # A fork server keeps its first variables, so the name stays the same throughout this process.
    if f"-{os.getpid()}-" not in os.environ.get(_VARIABLE, ""):
        name = f"cfenv-{os.getpid()}-{os.urandom(8).hex()}"
        os.environ[_VARIABLE] = str(Path(tempfile.gettempdir(), name))
    (folder := Path(os.environ[_VARIABLE])).mkdir()
    _meter = meter = Meter(budget, seed)
    try:
        yield meter
    finally:
        _meter, elsewhere = None, (folder / "elsewhere").exists()
        (folder / "elsewhere").unlink(missing_ok=True)
        folder.rmdir()
    meter.check()  # The learner may have caught the first error.
    if elsewhere:
        raise ValueError(
            "the learner took rewards in another process, where they cannot be counted: use "
            "gym.make_vec without a vectorization_mode, or cfenv.envs.sb3, which use all cores too"
        )


@contextlib.contextmanager
def free_of_charge() -> Iterator[None]:
    """Mark work that the environment does for itself."""
    token = _IS_FREE.set(True)
    try:
        yield
    finally:
        _IS_FREE.reset(token)


def is_metering() -> bool:
    """Whether rewards may have to be counted here and now."""
    return (_meter is not None or _INHERITED is not None) and not _IS_FREE.get()


def count_rewards(count: int) -> None:
    """Add to the meter, if there is one."""
    if not is_metering():
        return
    if _meter is not None and _meter.process == os.getpid():
        with _LOCK:
            _meter.rewards += count
        _meter.check()
    else:
        with contextlib.suppress(OSError):  # No learner is at work there.
            Path(os.environ[_VARIABLE], "elsewhere").touch()


def note_use(use: Track | Literal["problems"]) -> None:
    """Note what decides the track."""
    if _meter is not None and not _IS_FREE.get():
        _meter.uses.add(use)


def note_solver() -> None:
    """Note that an action has run a solver, even within the environment's own work."""
    if _meter is not None:
        _meter.uses.add("model")


def note_form(form: str) -> None:
    """Note a form of the environment that has given rewards or drops."""
    if _meter is not None and not _IS_FREE.get():
        _meter.forms.add(form)


def own_seed(seed: int | None) -> int | None:
    """The seed of a stream of drops. No two training seeds share one, and None repeats."""
    if _meter is None:
        return seed
    if seed is None:
        _meter.unseeded += 1
    key = (_meter.seed, 0, _meter.unseeded) if seed is None else (_meter.seed, 1, seed)
    return int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
