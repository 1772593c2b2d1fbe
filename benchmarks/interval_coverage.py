"""How often the 95 % intervals hold the truth, with the leaderboard's scores as the population."""

from pathlib import Path

import numpy as np

from cfenv.benchmark.statistics import half_width
from cfenv.leaderboard.board import read_results
from cfenv.support.arrays import Array

SIZES, TRIALS = (20, 50, 200), 4000


def coverage(scores: Array, reference: Array, drops: int, trials: int) -> float:
    """The % of samples of so many `drops` whose interval holds the ratio of all drops' means."""
    rng, truth, hits = np.random.default_rng(0), scores.sum() / reference.sum(), 0
    for _ in range(trials):
        some = rng.integers(len(scores), size=drops)
        ratio = scores[some].sum() / reference[some].sum()
        residuals = (scores[some] - ratio * reference[some]) / reference[some].mean()
        hits += abs(ratio - truth) <= half_width(residuals)
    return 100 * hits / trials


if __name__ == "__main__":
    entries = {
        (result.policy, name): (np.array(task.runs[0].scores), np.array(task.reference))
        for result in read_results(Path(__file__).parent.parent / "leaderboard")
        for name, task in result.tasks.items()
        if task.runs[0].scores != task.reference
    }
    for size in SIZES:
        skewed = coverage(*entries["general", "lsfd-lmmse"], size, TRIALS)
        each = {key: coverage(*pair, size, TRIALS // 10) for key, pair in entries.items()}
        worst, mean = min(each, key=each.__getitem__), np.mean(list(each.values()))
        print(
            f"{size} drops: general on lsfd-lmmse {skewed:.1f} %, all {len(each)} entries "
            f"{mean:.1f} %, and the worst, {' on '.join(worst)}, {each[worst]:.1f} %"
        )
