"""Tune each shipped learner with the same effort, and write docs/ablations/learners.csv.

Each gets seven trials: its start, and then six changes in turn, each of which stays if it raises
the mean score. A trial is one seed on all tasks of learning-v1, scored on validation drops. Trials
that the file holds are not run again. Put the printed settings into configs/training.
"""

import csv
import json
from functools import partial
from pathlib import Path

import cfenv
from cfenv.support.files import write_text
from cfenv.support.text import csv_text
from cfenv_agents.training.budgets import learn

BUDGET, DROPS = 25_000, 40
LOG = Path(__file__).parent.parent / "docs" / "ablations" / "learners.csv"
_OWN = {"learning_rate": 8e-3, "noise": 0.04, "num_envs": 32, "pairs": 2, "layers": 2}
_OWN |= {"restraint": 0}
_STOCK = {"learning_rate": 1e-3, "rows": 80, "batch_size": 256, "discount": 0.8}
SEARCHES: dict[str, list[dict[str, float]]] = {
    "reinforce": [
        _OWN,
        {"learning_rate": 5e-3},
        {"learning_rate": 1.2e-2},
        {"noise": 0.025},
        {"noise": 0.07},
        {"num_envs": 20},
        {"layers": 1},
    ],
    "backprop": [
        _OWN,
        {"learning_rate": 5e-3},
        {"learning_rate": 1.2e-2},
        {"noise": 0.07},
        {"pairs": 1},
        {"num_envs": 20},
        {"layers": 1},
    ],
    "stock-ppo": [
        _STOCK | {"noise": 0.37, "rollout": 16},
        {"learning_rate": 3e-3},
        {"noise": 0.2},
        {"rollout": 8, "batch_size": 128},
        {"discount": 0.5},
        {"rollout": 4, "batch_size": 64},
        {"learning_rate": 6e-3},
    ],
    "stock-sac": [
        _STOCK | {"noise": 0.01, "rollout": 1},
        {"learning_rate": 3e-3},
        {"noise": 0.001},
        {"rows": 40},
        {"discount": 0.5},
        {"rows": 20},
        {"learning_rate": 6e-3},
    ],
    "ppo": [
        {"learning_rate": 1e-3, "noise": 0.03, "drops": 16, "tries": 8, "epochs": 2},
        {"learning_rate": 3e-3},
        {"noise": 0.06},
        {"tries": 4},
        {"epochs": 1},
        {"learning_rate": 6e-3},
        {"noise": 0.02},
    ],
}


def tune(agent: str, scores: dict[tuple[str, str], float]) -> dict[str, float]:
    """The best settings. Each new trial goes into `scores` and into the file."""
    best, top = dict[str, float](), -float("inf")
    for change in SEARCHES[agent]:
        if (key := (agent, json.dumps(settings := best | change))) not in scores:
            learner = {agent: partial(learn, agent, **settings)}
            run = cfenv.evaluate_learner(
                learner, budgets=BUDGET, seeds=1, drops=DROPS, workers=2, progress=False
            )
            scores[key] = round(run.standings[0].score.value, 1)
            rows = [[*trial, score] for trial, score in scores.items()]
            write_text(LOG, csv_text([["agent", "settings", "score"], *rows]))
            print(*key, *run.table[1][3:], flush=True)
        if scores[key] > top:
            best, top = settings, scores[key]
    return best


if __name__ == "__main__":
    done = list(csv.DictReader(LOG.read_text().splitlines())) if LOG.exists() else []
    known = {(row["agent"], row["settings"]): float(row["score"]) for row in done}
    for name in SEARCHES:
        print(name, tune(name, known))
