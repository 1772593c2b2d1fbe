"""The results on the project's own leaderboard."""

from functools import cache
from importlib import resources
from pathlib import Path

from cfenv.benchmark.results import Result, load_result
from cfenv.disk import configs


@cache
def published(suite: str) -> list[Result]:
    """The results of a published suite; none for any other."""
    if suite not in configs.names("suites"):
        return []
    folder = Path(str(resources.files("cfenv_leaderboard")))
    results = map(load_result, sorted(folder.glob(f"*.{suite}.*json")))
    return [result for result in results if result.suite == suite]


@cache
def published_on(task: str) -> list[Result]:
    """The results of the first published suite that has a task of this name."""
    for suite in sorted(configs.names("suites"), key=configs.suite_order):
        if task in configs.read(configs.find("suites", suite))["tasks"] and published(suite):
            return [result for result in published(suite) if task in result.tasks]
    return []
