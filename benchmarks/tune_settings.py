"""Score a few other settings of `planner`, `urgency` or `bayesian` on validation drops."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import cfenv
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.jobs import single_threaded
from cfenv.benchmark.rollouts import roll_out
from cfenv_baselines.bayesian import bayesian_policy
from cfenv_baselines.posterior import Prior
from cfenv_baselines.traffic.pacing import ON_BATTERY, Pace, PacedUrgency
from cfenv_baselines.traffic.planner import Planner, PlannerSettings

# The planner's margin, the last slot's margin, and the feedback.
TRIED = (
    (0.0, 0.02, 0.0),
    (0.04, 0.02, 0.5),
    (0.0, 0.08, 0.5),
    (0.04, 0.08, 0.5),
    (0.04, 0.08, 0.25),
    (0.04, 0.16, 0.5),
    (0.1, 0.08, 0.5),
    (0.0, 0.14, 0.25),
    (0.02, 0.14, 0.15),
    (0.0, 0.22, 0.25),
    (0.02, 0.14, 0.08),
    (0.05, 0.14, 0.12),
)

Trials = Iterator[tuple[object, cfenv.Policy]]


def planners(task: cfenv.Task) -> Trials:
    """With other margins and feedback."""
    for margin, last, feedback in TRIED:
        settings = PlannerSettings(margin=margin, last_margin=last, feedback=feedback)
        yield settings, Planner(task, settings)


def paces(task: cfenv.Task) -> Trials:
    """With one constant changed at a time."""
    own = ON_BATTERY if getattr(task, "battery_slots", None) else Pace()
    changes: dict[str, list[Any]] = {"updates": [5], "margin": [0.2, 0.45], "headroom": [0, 1]}
    changes |= {"last_margin": [0.3, 0.8], "patience": [0, -0.06, -0.12, -0.2]}
    others = [own._replace(**{key: value}) for key, values in changes.items() for value in values]
    return ((pace, PacedUrgency(task, pace)) for pace in dict.fromkeys([own, *others]))


def priors(task: cfenv.Task) -> Trials:
    """With one constant changed at a time."""
    others = [Prior(sharp=np.inf), Prior(sharp=30), Prior(shapes=400), Prior(shapes=2500)]
    others += [Prior(trust=0.4), Prior(draws=64)]
    return ((prior, bayesian_policy(task, prior)) for prior in (Prior(), *others))


SEARCHES = {
    "sounded-deadlines": (planners, 16),
    "deadlines": (paces, 32),
    "battery": (paces, 16),
    "sounded": (priors, 150),
    "sounded-city": (priors, 100),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SEARCHES:
        task, (trials, count) = cfenv.load_task(name), SEARCHES[name]
        drops = [Drop(task, "validation", index, 1) for index in range(count)]
        for settings, policy in trials(task):
            with single_threaded():
                mean = np.mean([roll_out(drop, policy).score for drop in drops])
            print(f"{name}, {settings}: {mean:.4f} bit/s/Hz", flush=True)
