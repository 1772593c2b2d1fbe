"""`planner` on `sounded-deadlines` with other margins and feedback, on validation episodes."""

import numpy as np

import cfenv
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.rollouts import roll_out
from cfenv.jobs.running import single_threaded
from cfenv_baselines.traffic.planner import Planner, PlannerSettings

EPISODES = 16
# The margin, the last slot's margin, and the feedback.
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

if __name__ == "__main__":
    task = cfenv.load_task("sounded-deadlines")
    drops = [Drop(task, "validation", index, 1) for index in range(EPISODES)]
    for margin, last, feedback in TRIED:
        planner = Planner(task, PlannerSettings(margin=margin, last_margin=last, feedback=feedback))
        with single_threaded():
            mean = np.mean([roll_out(drop, planner).score for drop in drops])
        print(f"margins {margin} and {last}, feedback {feedback}: {mean:.3f} bit/s/Hz", flush=True)
