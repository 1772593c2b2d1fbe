"""How often the 95 % intervals hold the truth, with the leaderboard's scores as the population."""

import itertools
from collections import defaultdict
from pathlib import Path

import numpy as np

from cfenv.benchmark.results import read_results
from cfenv.benchmark.statistics import IMAGINED_REACH, ratio_errors, scores_by_seed
from cfenv.support.arrays import Array

SIZES, LEADERS = (20, 50, 100), 3
# Every case gets the first number of trials. Those that may be the worst get the second too.
TRIALS, FURTHER_TRIALS, DOUBTFUL = 200, 2000, 96.0
Cases = dict[str, tuple[Array, Array]]


def trials(scores: Array, reference: Array, drops: int, count: int) -> tuple[float, float]:
    """The % of samples whose interval holds the ratio of all drops' means, and its usual reach."""
    rng, truth = np.random.default_rng(count), scores.sum() / reference.sum()
    hits, reaches = 0, []
    for some in rng.integers(len(scores), size=(count, drops)):
        errors = ratio_errors(
            scores[some], reference[some], IMAGINED_REACH * reference[some].mean()
        )
        low, high = np.percentile(errors, [2.5, 97.5])
        hits += low <= truth - scores[some].sum() / reference[some].sum() <= high
        reaches.append(50 * (high - low))
    return 100 * hits / count, float(np.median(reaches))


def published_cases() -> tuple[Cases, Cases]:
    """Each policy's scores, and the differences among each task's leaders, with the reference's."""
    by_task: dict[str, Cases] = defaultdict(dict)
    for result in read_results(Path(__file__).parent.parent / "leaderboard"):
        for name, task in result.tasks.items():
            scores = scores_by_seed(task).mean(0), np.array(task.reference)
            by_task[f"{name} of {result.suite}"][result.policy] = scores
    policies, pairs = Cases(), Cases()
    for name, own in by_task.items():
        policies |= {f"{p} on {name}": each for p, each in own.items() if np.subtract(*each).any()}
        leaders = sorted(own, key=lambda policy: -own[policy][0].mean())[:LEADERS]
        for first, second in itertools.combinations(leaders, 2):
            pairs[f"{first} minus {second} on {name}"] = (
                own[first][0] - own[second][0],
                own[first][1],
            )
    return policies, pairs


if __name__ == "__main__":
    for cases, size in itertools.product(published_cases(), SIZES):
        found = {name: trials(*case, size, TRIALS) for name, case in cases.items()}
        for name in [name for name in found if found[name][0] < DOUBTFUL]:
            found[name] = trials(*cases[name], size, FURTHER_TRIALS)
        worst, (coverage, reach) = (
            min(found, key=found.__getitem__),
            np.median([*found.values()], 0),
        )
        print(
            f"{size} drops, {len(found)} cases: median {coverage:.1f} % with ± {reach:.2f} points; "
            f"the worst, {worst}, {found[worst][0]:.1f} %",
            flush=True,
        )
