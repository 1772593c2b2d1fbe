"""Keeping a suite's networks from its policies, and noticing if training has met them."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.channels.cities import TEST_CITIES, RayTraced
from cfenv.io.folders import NetworkFolder
from cfenv.tasks.task import Task


def without_test_networks(task: Task, folder: NetworkFolder | None, drops: int) -> Task:
    """`task` with the same spaces and rules, but neither the test cities nor its own `folder`.

    The folder's first `drops` give way to drawn networks, with the same sizes and power limits.
    """
    scenes = tuple(city for city in task.scenes if city not in TEST_CITIES)
    changes: dict[str, Any] = {"scenes": scenes or Task.model_fields["scenes"].default}
    if folder is not None:
        powers = np.array([folder[index].max_power for index in range(drops)])
        least, most = float(powers.min()), float(powers.max())
        # With a range, `encode` asks for the drop's own network, whose pilots may differ too.
        varies = (powers != powers[0]).any() or task.joint_pilots
        changes |= {
            **{"networks": None, "reading": "", "held_out": None},
            "max_power": most if least == most else tuple(powers[0].tolist()),
            "power_range": (least, most) if varies else None,
            # Files in other units have huge powers, which would pass the limit on the SNR.
            "gain_at_1m_db": task.gain_at_1m_db - 10 * math.log10(max(most, 1)),
        }
    return task.model_copy(update=changes)


def in_test_cities(task: Task) -> Task:
    """`task` in the test cities, if it plays the training ones only by default."""
    if task.cities != Task.model_fields["scenes"].default:
        return task
    return task.model_copy(update={"scenes": tuple(sorted(TEST_CITIES))})


def network_marks(folder: NetworkFolder) -> tuple[str, ...]:
    """A short hash of each network's gains, which survives copying, renaming and converting."""
    decibels = (10 * np.log10(folder[i].gains + 1e-30) for i in range(len(folder)))
    whole = (each.round().astype("<i4").tobytes() for each in decibels)
    return tuple(hashlib.sha256(each).hexdigest()[:12] for each in whole)


def seen_in_training(trained_on: object, task: Task, folder: NetworkFolder | None) -> str:
    """What a policy's training had in common with a suite's `task` and its `folder`, in words.

    `trained_on` is the training's task or its fields, to which "marks" may add `network_marks`.
    """
    fields = dict(trained_on) if isinstance(trained_on, Task | Mapping) else {}
    path = fields.get("networks")
    if folder is None:
        in_cities = path is None and fields.get("fading") == task.fading == RayTraced.name
        shared = TEST_CITIES.intersection(task.scenes, fields.get("scenes", ()))
        return " and ".join(sorted(shared)) if in_cities else ""
    marks = set(fields.get("marks", ()))
    options = fields.get("reading", ""), fields.get("held_out", 0.0)
    if not marks and path is not None and Path(path).exists():
        marks = set(network_marks(NetworkFolder(path, *options)))
    count = sum(mark in marks for mark in network_marks(folder)) if marks else 0
    return f"{count} of the {len(folder)} networks in {folder.path}" if count else ""
