"""Copy a run's weights into the package. Of `unfolded`, only its own nine numbers are copied."""

import argparse
from pathlib import Path

import numpy as np

from cfenv.support.files import file_digest
from cfenv_agents.stored import cards


def ship(source: Path, target: Path) -> None:
    """Write `target`, which names its start if that is among the shipped files."""
    state, card = cards.all_arrays(source), cards.read_card(source)
    start = {key.removeprefix("start."): v for key, v in state.items() if key.startswith("start.")}
    for path in sorted(cards.SHIPPED.glob("g*")) if start else ():
        other = cards.all_arrays(path)
        if other.keys() == start.keys() and all(
            np.array_equal(other[key], start[key]) for key in start
        ):
            state = {"coefficients": state["coefficients"]}
            card = card.replace(start=(path.name, file_digest(path).hex()))
    cards.save(target, state, card)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    ship(**vars(parser.parse_args()))
