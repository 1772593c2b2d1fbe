"""What a limit on the fronthaul costs, and what pilots gain by not being orthogonal.

All is measured on validation drops. Name some of `PARTS` as arguments to run only those.
"""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from timing import median_seconds

import cfenv
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.jobs import single_threaded
from cfenv.benchmark.statistics import paired_scores
from cfenv_baselines import choice_ascent, iwmmse, iwmmse_fast, joint_ascent

BUDGETS = (2, 4, 8, 12, 16, 32, 64, 128, 512)
RECEIVERS = {"lsfd-mr": "MR", "lsfd-lmmse": "L-MMSE", "centralized": "centralized"}
# The UEs' antennas, the orthogonal pilots that fit into the pilot phase, and the drops.
PILOT_CASES = ((4, 2, 20), (1, 3, 40), (1, 5, 40))


def problems(count: int, config: str = "lsfd-mr", **changes: Any) -> list[cfenv.Problem]:
    """Those of the first validation drops."""
    task = cfenv.load_task(config, **changes)
    return [Drop(task, "validation", index, 128).start()[0].problem(0) for index in range(count)]


def budgets() -> None:
    """Draw docs/fronthaul.png."""
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for colour, (receiver, label) in enumerate(RECEIVERS.items()):
        whole = problems(20, receiver)
        limited = [[replace(p, decoder=p.decoder.within(bits)) for p in whole] for bits in BUDGETS]
        *means, most = (
            np.mean([iwmmse_fast(p).objective for p in row]) for row in (*limited, whole)
        )
        axes.plot(BUDGETS, means, "o-", color=f"C{colour}", label=label)
        axes.axhline(most, color=f"C{colour}", linestyle=":")
        print(
            label,
            *(
                f"{bits}: {100 * mean / most:.0f} %"
                for bits, mean in zip(BUDGETS, means, strict=True)
            ),
        )
    axes.plot([], [], ":", color="0.4", label="no limit")
    axes.set(xscale="log", xlabel="bits that each AP may forward for each symbol", ylim=0)
    axes.set_xticks(BUDGETS, map(str, BUDGETS))
    axes.minorticks_off()
    axes.set_ylabel("sum SE (bit/s/Hz)")
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "fronthaul.png", dpi=100)


def pilots() -> None:
    """Print the paired gain of free pilots over pilot precoders that get as long a search."""
    for antennas, count, drops in PILOT_CASES:
        scores = [
            [
                iwmmse(problem).objective,
                joint_ascent(problem, rounds=5).objective,
                choice_ascent(problem, ["pilot_matrices"]).objective,
            ]
            for problem in problems(drops, "free-pilots", ue_antennas=antennas, num_pilots=count)
        ]
        _, orthogonal, free = 100 * np.transpose(scores) / np.mean(scores, 0)[0]
        gain = paired_scores(free[None], orthogonal[None], np.full(drops, 100.0))[0]
        print(
            f"{antennas} antennas, {antennas * count} symbols, {drops} drops: "
            f"{orthogonal.mean():.1f} % and {free.mean():.1f} %, a gain of "
            f"{gain.value:.2f} {gain.margin(2)}",
            flush=True,
        )


def _episode(env: cfenv.CellFreeUplinkEnv, action: cfenv.Array) -> None:
    env.reset(seed=0)
    env.step(action)


def cost() -> None:
    """Print the time of MR's reward with a limit, over that without."""
    envs = [cfenv.CellFreeUplinkEnv(name) for name in ("proportional-fair", "fronthaul")]
    actions = [0.3 * env.action_space.sample() for env in envs]
    episodes = median_seconds(
        [partial(_episode, *pair) for pair in zip(envs, actions, strict=True)]
    )
    precoders = envs[0].problem.network.no_precoding()
    rewards = median_seconds([partial(env.problem.objective, precoders) for env in envs])
    print(f"the reward of a problem: {rewards[1] / rewards[0]:.2f} times as long")
    print(f"a reset and a step that shares the bits: {episodes[1] / episodes[0]:.2f} times as long")


PARTS = {"cost": cost, "budgets": budgets, "pilots": pilots}

if __name__ == "__main__":
    for suite_task in sys.argv[1:] or PARTS:
        with single_threaded():
            PARTS[suite_task]()
