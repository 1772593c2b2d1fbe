"""Which choices matter to `general`, and why `gnn` fails in a city. Both use validation drops.

Each variant is trained from scratch for the same short time. The tables go to docs/ablations.
"""

import contextlib
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import cfenv
from cfenv.benchmark.drops import Drop
from cfenv.formulas.actions import decode
from cfenv.formulas.algebra import identity, library, moved
from cfenv.support.files import write_text
from cfenv.tasks.observer import observation_of
from cfenv_agents.general.network import weight_shapes
from cfenv_agents.general.policy import General
from cfenv_agents.layers import linear
from cfenv_agents.stored import cards
from cfenv_agents.training import train
from cfenv_agents.training.parameters import LinearMaps
from cfenv_baselines import iwmmse

OUT = Path(__file__).parent.parent / "docs" / "ablations"
DROPS, SAMPLES = 50, 512
TASKS = (
    "lsfd-mr",
    "lsfd-lmmse",
    "centralized",
    "max-min",
    "city",
    "city-lmmse",
    "city-centralized",
)
SHORT = {"rounds": 1, "steps_per_round": 500, "learning_rate": 3e-3, "validation_drops": 1}


def one_leak_for_each_link(weights: Any, state: Any, sent: Any) -> Any:
    """In place of `passing`: the receiver suppresses all of a link's directions alike."""
    xp = library(sent)
    slope, shift = moved(linear(weights, "leak", state.links), -1, 0)
    leak = xp.exp((shift - (0.7 + slope) * xp.log1p(state.link_sinr)).clip(-30, 0.5))
    return leak[..., None, None] * identity(sent.shape[-1], sent)


def no_harm(graph: Any, heard: Any, stake: torch.Tensor, *_: Any) -> torch.Tensor:
    """In place of `harm_to_others`: the model of the links leaves interference to the network."""
    return 0 * stake


# Changes to the settings, and to the code.
VARIANTS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "short training": ({}, {}),
    "short with Adam": (
        {"learning_rate": 2e-3},
        {"training.learner.Soap": partial(torch.optim.Adam, betas=(0.9, 0.99))},
    ),
    "short with one leak for each link": (
        {},
        {"general.layer.passing": one_leak_for_each_link},
    ),
    "short without harm to others": ({}, {"general.layer.harm_to_others": no_harm}),
    "short with 2 layers": ({"layers": 2}, {}),
    "short without cities": ({"mix": "synthetic"}, {}),
    "short on lsfd-mr alone": ({"mix": "task"}, {}),
}


def problems_of(name: str) -> list[cfenv.Problem]:
    """A task's validation problems."""
    drops = (Drop(cfenv.load_task(name), "validation", index, SAMPLES) for index in range(DROPS))
    return [drop.start()[0].problem(0) for drop in drops]


def reference(problem: cfenv.Problem) -> float:
    """I-WMMSE's score. It never sees the samples that it is scored on."""
    sampled = problem.receiver.is_sampled
    own = cfenv.make_problem(problem.network, problem.receiver, seed=0) if sampled else problem
    return problem.objective(iwmmse(own).precoders)


def ablation() -> list[list[str]]:
    """Each variant's % of I-WMMSE on each task."""
    problems = {name: problems_of(name) for name in TASKS}
    totals = {name: sum(map(reference, each)) for name, each in problems.items()}

    def row(label: str, arrays: Any) -> list[str]:
        # In torch, the readable form plays, with any changes to its code.
        percents, weights = [], {name: torch.asarray(each) for name, each in arrays.items()}
        for name, each in problems.items():
            policy = General(weights, cfenv.load_task(name))
            blocks = None if each[0].estimates is None else np.array([p.estimates for p in each])
            found = policy.precoders([p.network for p in each], blocks).numpy(force=True)
            score = sum(p.objective(own) for p, own in zip(each, found, strict=True))
            percents.append(f"{100 * score / totals[name]:.1f}")
        return [label, *percents]

    torch.manual_seed(0)
    shipped, card = cards.all_arrays(cards.GENERAL), cards.read_card(cards.GENERAL)
    rows = [["variant", *TASKS], row("shipped", shipped)]
    rows.append(row("untrained", LinearMaps(weight_shapes(**card.architecture)).state_dict()))
    for label, (settings, code) in VARIANTS.items():
        with contextlib.ExitStack() as stack:
            for name, replacement in code.items():
                stack.enter_context(mock.patch(f"cfenv_agents.{name}", replacement))
            folder = Path("runs") / f"general-{label.replace(' ', '-')}"
            path = train("general", "lsfd-mr", folder, **SHORT | settings)
            rows.append(row(label, cards.all_arrays(path)))
    return rows


def quieter(correlation: Any) -> Any:
    """Every link 25 dB weaker."""
    return correlation * 10**-2.5


def full_rank(correlation: Any) -> Any:
    """A fifth of each link's power spread evenly over all directions."""
    size = correlation.shape[-1]
    return 0.8 * correlation + 0.2 * np.einsum("mkii,ab->mkab", correlation, np.eye(size)) / size


def alive(correlation: Any) -> Any:
    """No link fainter than 30 dB under the noise."""
    return correlation + 5e-3 * np.eye(correlation.shape[-1])


def diagnosis() -> list[list[str]]:
    """`gnn` and no precoding with MR, as each suspect is taken out of the cities' networks."""
    task = cfenv.Task(ap_antennas=4, ue_antennas=2)
    gnn = cfenv.load_policy("gnn", cfenv.CellFreeUplinkEnv(task))
    changes: dict[str, Callable[[Any], Any]] = {
        "as traced": lambda correlation: correlation,
        "25 dB weaker": quieter,
        "full rank": full_rank,
        "no dead links": alive,
        "all three": lambda correlation: alive(full_rank(quieter(correlation))),
    }
    rows, networks = [["networks", "gnn", "no-precoding"]], [p.network for p in problems_of("city")]
    for label, change in changes.items():
        totals = np.zeros(3)
        for traced in networks:
            network = traced.replace(
                correlation=change(traced.total_correlation), line_of_sight=None
            )
            problem = cfenv.make_problem(network)
            action = gnn(observation_of(problem, task)).astype(float)
            learned, _ = decode(action, network.max_power, task.ue_antennas)
            totals += [
                *map(problem.objective, (learned, network.no_precoding())),
                reference(problem),
            ]
        rows.append([label, *(f"{100 * total / totals[2]:.1f}" for total in totals[:2])])
    return rows


if __name__ == "__main__":
    torch.set_num_threads(1)
    tables = {"gnn-in-cities": diagnosis, "general": ablation}
    for table in sys.argv[1:] or tables:
        text = "".join(",".join(row) + "\n" for row in tables[table]())
        write_text(OUT / f"{table}.csv", text)
        print(text)
