"""A run's settings: read from configs/training, and saved beside the weights."""

import json
import math
import os
from pathlib import Path
from typing import Any

from cfenv.disk import configs
from cfenv.parts import PartName, stored
from cfenv.support.validation import Settings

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


def to_toml(settings: Settings) -> str:
    """Flat settings as a file that `configs.read` opens."""
    fields = {"format_version": configs.FORMAT_VERSION, **dict(settings)}
    return "".join(f"{name} = {_value(v)}\n" for name, v in fields.items() if v is not None)


def _value(value: Any) -> str:
    value = stored(value) if isinstance(value, PartName) else value
    if isinstance(value, dict):
        pairs = (f"{name} = {_value(v)}" for name, v in value.items() if v is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return "inf" if value == math.inf else json.dumps(value, default=str, ensure_ascii=False)
