"""`triage` with other factors than 1, and `max-weight` by frame size, on validation episodes."""

from functools import partial

import numpy as np

import cfenv
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.jobs import single_threaded
from cfenv.benchmark.rollouts import roll_out
from cfenv.traffic import priority_action
from cfenv_baselines.traffic.policies import triage
from cfenv_baselines.traffic.slots import RulePolicy, relative

FACTORS = (0.8, 0.9, 0.95, 1.0, 1.1)
EPISODES = {"deadlines": 48, "battery": 48, "crowd": 24}

if __name__ == "__main__":
    for name, count in EPISODES.items():
        env = cfenv.CellFreeUplinkEnv(name)
        policies = {
            each: cfenv.load_policy(each, env) for each in ("iwmmse", "urgency", "scheduler")
        }
        policies |= {f"triage at {f}": RulePolicy(env, partial(triage, factor=f)) for f in FACTORS}
        policies["by frame size"] = RulePolicy(env, lambda t, _: priority_action(relative(t.size)))
        drops = [Drop(env.task, "validation", index, 1) for index in range(count)]
        with single_threaded():
            means = {n: np.mean([roll_out(d, p).score for d in drops]) for n, p in policies.items()}
        print(
            name,
            *(f"{n} {100 * mean / means['iwmmse']:.1f}" for n, mean in means.items()),
            sep="; ",
        )
