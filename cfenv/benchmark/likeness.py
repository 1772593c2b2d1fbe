"""Whether two plays of the same drops come from one policy."""

from typing import Any

import numpy as np

_ROUNDING = 1e-6
# On another processor an iterative solver may stop one update earlier or later. That moves the sum
# of the SEs very little, and the UEs' shares of it somewhat more.
_SUM_ELSEWHERE, _SHARES_ELSEWHERE = 5e-3, 3e-2


def same_play(first: Any, second: Any, same_hardware: bool) -> bool:
    """Whether two lists of the UEs' SE come from one policy."""
    if np.shape(first) != np.shape(second):
        return False
    if same_hardware:
        return np.allclose(first, second, rtol=_ROUNDING, atol=_ROUNDING)
    change, total = np.subtract(first, second), np.sum(second) + _ROUNDING
    return (
        abs(change.sum()) <= _SUM_ELSEWHERE * total
        and abs(change).sum() <= _SHARES_ELSEWHERE * total
    )
