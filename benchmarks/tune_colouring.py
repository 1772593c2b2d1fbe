"""Tune the constants of `contamination` on training drops, by the cross-entropy method."""

import numpy as np

import cfenv
from cfenv.receivers.problem import values_under
from cfenv.support.arrays import Array
from cfenv_baselines import iwmmse
from cfenv_baselines.assignment.rules import Contamination, colour

DROPS = {"pilot-choice": 60, "pilots-and-precoders": 60, "pilot-crowd": 6}
GENERATIONS, TRIALS, KEPT = 30, 24, 6


def mean_gains(name: str, trials: Array, seeds: range) -> Array:
    """For each of the `trials`, the mean logarithm of the objective at I-WMMSE's precoders."""
    env, found = cfenv.CellFreeUplinkEnv(name), []
    for seed in seeds:
        seen = cfenv.unflatten(env.reset(seed=seed)[0], env)
        pilots = [
            colour(Contamination(*each).costs(seen), env.task.pilot_count, 4)
            for each in trials.tolist()
        ]
        found.append(values_under(env.problem, iwmmse(env.problem).precoders, np.array(pilots)))
    return np.log(found).mean(0)


if __name__ == "__main__":
    rng, logarithms = np.random.default_rng(0), np.zeros(len(Contamination._fields))
    for generation in range(GENERATIONS):
        trials = logarithms + 0.4 * 0.93**generation * rng.standard_normal(
            (TRIALS, len(logarithms))
        )
        scores = sum(
            mean_gains(name, np.exp(trials), range(generation * count, (generation + 1) * count))
            for name, count in DROPS.items()
        )
        logarithms = trials[np.argsort(scores)[-KEPT:]].mean(0)
    print(Contamination(*np.exp(logarithms).round(2).tolist()))
