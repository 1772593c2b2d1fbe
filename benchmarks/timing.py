"""Timing in turns, so that a drifting clock speed hits all contenders alike."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from cfenv.support.arrays import Array

Work = Callable[[], object]

TURNS, SECONDS_PER_TURN = 15, 0.05


def median_seconds(works: Sequence[Work], turns: int = TURNS) -> Array:
    """Each work's median time. Each is run once beforehand."""

    def timed(work: Work, repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            work()
        return (time.perf_counter() - start) / repeats

    for work in works:
        work()
    repeats = [math.ceil(SECONDS_PER_TURN / timed(work, 1)) for work in works]
    return np.median([list(map(timed, works, repeats)) for _ in range(turns)], 0)
