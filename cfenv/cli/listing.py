"""`cfenv list`."""

from typing import Annotated

import typer

from cfenv.benchmark.leaders import rankings
from cfenv.benchmark.published import MAIN
from cfenv.benchmark.suite import load_suite
from cfenv.cli.common import print_table
from cfenv.envs.methods import describe_policy
from cfenv.support import configs, plugins, registry
from cfenv.tasks.task import load_task

_ENVIRONMENTS = {
    "CellFreeUplinkSimple-v0": "Start here: one decision for each network, in a small, flat form",
    "CellFreeTrafficSimple-v0": "Messages with deadlines, in a small, flat form",
    "CellFreePilotsSimple-v0": "One user's pilot in each step, as a discrete action",
    "CellFreeUeSimple-v0": "One row for each user, who decides alone; for gym.make_vec only",
    "CellFreeUplink-v0": "The whole problem of one decision, for a network of your own design",
    "CellFreeTraffic-v0": "The whole problem with deadlines",
    "CellFreeDownlink-v0": "The other direction: each access point shares its power among users",
}
_POLICIES = {
    "To compare with first": "best-classical best-learned iwmmse no-precoding",
    "Solvers": "iwmmse-fast iwmmse-converged iwmmse-search gradient power-control",
    "For L-MMSE in little time": "iwmmse-fast-32 iwmmse-hurried",
    "Simple rules": "wmmse eigenbeam random",
    "For shaping pilots": "separated-pilots mse-pilots",
    "For choosing pilots": (
        "choice-search contamination colouring textbook-pilots greedy-pilots random-pilots"
    ),
    "For the downlink, beside wmmse and gradient": "equal-split fractional power-net",
    "For traffic": "triage urgency planner max-weight",
    "For partial knowledge": "local-model bayesian",
    "Learned from gradients": "general unfolded gnn",
    "Learned on top of those": "scheduler model-net pilot-net",
    "Learned by stock RL": "ppo sac ppo-mlp",
}


def list_everything(
    in_full: Annotated[
        bool, typer.Option("--all", help="Describe every task and policy, by suite and by purpose.")
    ] = False,
) -> None:
    """List the environments, and the tasks and policies to begin with."""
    print_table("Environments", ["id", "what"], list(_ENVIRONMENTS.items()), text_columns=2)
    (_describe_all if in_full else _describe_the_first)()
    print("Learners:", ", ".join(sorted(plugins.registered("learners"))))
    print("Agents for `cfenv train`:", ", ".join(sorted(plugins.registered("trainers"))))
    for group in ("receivers", "objectives", "channels", "choices", "dynamics", "knowledge"):
        print(f"{group.capitalize()}:", ", ".join(registry.names(group)))


def _describe_the_first() -> None:
    first = next(iter(_POLICIES.values())).split()
    tasks = [[name, load_task(name).description] for name in configs.FIRST_TASKS]
    print_table("Tasks to begin with", ["task", "what"], tasks, text_columns=2)
    policies = [[name, describe_policy(name)] for name in first]
    print_table("Policies to compare with", ["name", "what"], policies, text_columns=2)
    print("`cfenv list --all` describes the rest.\n")
    print("Suites:", ", ".join(sorted(configs.names("suites"), key=configs.suite_order)))
    print(
        "Further tasks:",
        ", ".join(n for n in configs.names("tasks") if n not in configs.FIRST_TASKS),
    )
    print("Further policies:", ", ".join(sorted(plugins.registered("policies").keys() - {*first})))


def _describe_all() -> None:
    listed: set[str] = set()
    others = []
    for name in sorted(configs.names("suites"), key=configs.suite_order):
        suite = load_suite(name)
        if suite.tasks.keys() <= listed or name == "learning-v1":
            others.append([name, ", ".join(suite.tasks), suite.description])
            continue
        listed |= set() if name == MAIN else suite.tasks.keys()
        rows = [
            [
                task,
                part.task.description,
                *(rankings()[task][kind][0] for kind in ("classical", "learned")),
                ", ".join(map(str, part.task.shape)),
                str(part.drops),
            ]
            for task, part in suite.tasks.items()
        ]
        headings = ["task", "what", "best-classical", "best-learned", "M, K, L, N", "drops"]
        print_table(f"Suite {name}", headings, rows, text_columns=4, note=suite.description)
    print_table("Further suites", ["name", "tasks", "what"], others, text_columns=3)

    groups = {purpose: names.split() for purpose, names in _POLICIES.items()}
    ours = {name for names in groups.values() for name in names}
    groups["From other packages"] = sorted(plugins.registered("policies").keys() - ours)
    rows = [
        ["" if place else purpose, name, describe_policy(name)]
        for purpose, names in groups.items()
        for place, name in enumerate(names)
    ]
    print_table("Policies", ["purpose", "name", "what"], rows, text_columns=3)
