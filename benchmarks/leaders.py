"""Rank the shipped policies on each task's validation drops, and write configs/leaders.toml.

It plays a quarter as many drops as the tests have. Scores are kept in runs/leaders, so the command
resumes; delete that folder after a policy has changed. With names of tasks, it ranks only those.
"""

import json
import sys
from pathlib import Path

import cfenv
from cfenv.benchmark import load_suite
from cfenv.benchmark.leaders import rankings
from cfenv.benchmark.suite import SuiteTask
from cfenv.support import configs, plugins
from cfenv.support.files import write_text

KINDS = {"classical": "cfenv_baselines", "learned": "cfenv_agents"}
KEPT = Path("runs/leaders")
POLICIES = {
    kind: [n for n, point in plugins.registered("policies").items() if point.module.startswith(top)]
    for kind, top in KINDS.items()
}


def mean_scores(task: str, drops: int) -> dict[str, float]:
    """Those of the policies that play the task."""
    suite, scores = KEPT / f"{task}.toml", KEPT / f"{task}.json"
    if not scores.exists():
        write_text(suite, f"split = 'validation'\n[tasks.{task}]\ndrops = {drops}\n")
        names = [name for each in POLICIES.values() for name in each]
        results = cfenv.evaluate(*names, suite=suite, curves=False, workers=2)
        write_text(scores, json.dumps({r.policy: r.tasks[task].mean for r in results if r.tasks}))
    return json.loads(scores.read_text())


if __name__ == "__main__":
    lines = [
        "# From the best down, on validation drops. `make leaders` writes this file.",
        "format_version = 1",
    ]
    suites = sorted(configs.names("suites"), key=configs.suite_order)
    published = [name for name in suites if "quick" not in name]
    tasks: dict[str, SuiteTask] = {}
    for name in published:
        tasks |= {task: each for task, each in load_suite(name).tasks.items() if task not in tasks}
    for task, suite_task in tasks.items():
        if task in (sys.argv[1:] or [task]):
            means = mean_scores(task, suite_task.curve_drops)
            order = sorted(means, key=lambda name: (-means[name], name))
            rankings()[task] = {kind: [n for n in order if n in POLICIES[kind]] for kind in KINDS}
        lines += ["", f"[{task}]", *(f"{k} = {json.dumps(v)}" for k, v in rankings()[task].items())]
    write_text(Path(__file__).parent.parent / "configs" / "leaders.toml", "\n".join(lines) + "\n")
