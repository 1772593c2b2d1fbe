"""The rules of Demir, Björnson and Sanguinetti (2021) for pilots and for who serves whom."""

from cfenv.formulas import drawing
from cfenv.support.arrays import Array


def user_centric(gains: Array, groups: Array) -> Array:
    """`cfenv.formulas.drawing.user_centric` for one network's gains, (M, K), and pilots, (K,)."""
    return drawing.user_centric(gains[None], groups[None], int(groups.max()) + 1)[0]


def quietest_pilots(gains: Array, num_pilots: int) -> Array:
    """`cfenv.formulas.drawing.quietest_pilots` for one network's gains, (M, K)."""
    return drawing.quietest_pilots(gains[None], num_pilots)[0]
