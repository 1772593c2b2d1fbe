"""Tune the exponents of the downlink's `fractional`, by a grid on training drops."""

import itertools

import numpy as np

import cfenv
from cfenv.downlink.powers import AP_POWER
from cfenv_baselines.downlink import fractional

EXPONENTS = np.arange(-0.5, 3.01, 0.05).round(2)
DROPS = {"downlink": 300, "downlink-textbook": 10}

if __name__ == "__main__":
    best = {}
    for (name, count), objective in itertools.product(DROPS.items(), ("sum", "max-min")):
        task, values = cfenv.load_task(name, objective=objective), np.zeros(len(EXPONENTS))
        for problem in (task.problem(task.draw(seed)) for seed in range(count)):
            allocations = (fractional(problem.network, AP_POWER, each) for each in EXPONENTS)
            values += list(map(problem.objective, allocations))
        key = task.objective.is_weighted_sum, task.receiver.is_sampled
        best[key] = float(EXPONENTS[values.argmax()])
    print("EXPONENTS =", best)
