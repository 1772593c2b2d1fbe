"""`cfenv list`."""

import cfenv
from cfenv import configs, parts, plugins
from cfenv.cli.tables import print_table
from cfenv.policies import describe_policy


def list_everything() -> None:
    """List the tasks, suites, policies and trainable agents."""
    tasks = {name: cfenv.load_task(name) for name in configs.names("tasks")}
    print_table(
        "Tasks",
        ["name", "M, K, L, N", "what"],
        [[name, ", ".join(map(str, task.shape)), task.description] for name, task in tasks.items()],
        text_columns=3,
    )
    suites = [cfenv.benchmark.load_suite(name) for name in configs.names("suites")]
    print_table(
        "Suites",
        ["name", "tasks (test drops)"],
        [
            [suite.name, ", ".join(f"{name} ({part.drops})" for name, part in suite.parts.items())]
            for suite in suites
        ],
        text_columns=2,
    )
    policies = [[name, describe_policy(name)] for name in sorted(plugins.registered("policies"))]
    print_table("Policies", ["name", "what"], policies, text_columns=2)
    for group in ("receivers", "objectives", "channels", "dynamics", "knowledge"):
        print(f"{group.capitalize()}:", ", ".join(parts.names(group)))
    print("Agents for `cfenv train`:", ", ".join(sorted(plugins.registered("trainers"))))
