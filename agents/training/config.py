"""A run's settings, as configs/training has them."""

import os
from pathlib import Path
from typing import Any

from cfenv.support import configs

from .learner import TrainingConfig


def load_config(
    kind: type[TrainingConfig],
    source: str | os.PathLike[str],
    task_name: str | list[str],
    changes: dict[str, Any],
) -> TrainingConfig:
    """The file's settings, then its `[tasks.NAME]` table for each name, then `changes`."""
    fields = configs.read(configs.find("training", source))
    by_task = fields.pop("tasks", {})
    if not isinstance(by_task, dict) or not all(isinstance(t, dict) for t in by_task.values()):
        raise ValueError(f"tasks in {source} is {by_task!r}: write tables such as [tasks.small]")
    for name in [Path(task_name).stem] if isinstance(task_name, str) else task_name:
        fields |= by_task.get(name, {})
    return kind(**fields | changes)
