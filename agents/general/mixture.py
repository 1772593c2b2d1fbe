"""The wide mix of problems that `general` is trained on. It never holds the test cities."""

from typing import Any

import numpy as np

import cfenv
from cfenv.support.registry import find

from .inputs import OBJECTIVES

# Tasks whose validation drops, together, choose the checkpoint.
VALIDATION_TASKS = (
    *("lsfd-mr", "lsfd-lmmse", "centralized", "max-min", "proportional-fair", "clusters", "rician"),
    *("city", "city-lmmse", "city-centralized"),
)
_RECEIVERS = {"lsfd-mr": 0.45, "lsfd-lmmse": 0.33, "centralized": 0.22}
# The antennas at an AP and at a UE. Half of the draws have those of the city tasks.
_CITY_ARRAYS = (
    [(4, 2)] * 9 + [(2, 4)] * 2 + [(1, 4), (2, 2), (2, 3), (4, 1), (4, 3), (4, 4), (8, 2)]
)


def draw_task(rng: np.random.Generator) -> cfenv.Task:
    """A random task: its receiver, objective, sizes, powers and kind of channel."""

    def pick(*values: object) -> Any:
        return values[rng.integers(len(values))]

    receiver = str(rng.choice(list(_RECEIVERS), p=list(_RECEIVERS.values())))
    part = find(cfenv.Receiver, receiver)
    is_cheap = not (part.is_sampled or part.sees_a_block)
    fields: dict[str, Any] = {
        "receiver": receiver,
        "objective": str(
            rng.choice(OBJECTIVES, p=(0.55, 0.13, 0.32) if is_cheap else (0.82, 0.08, 0.1))
        ),
        "num_aps": int(rng.integers(10, 25)),
        "num_ues": int(rng.integers(5, 13)),
        "max_power": float(0.2 * 10 ** rng.normal(0, 0.3)),
        "clusters": "user-centric" if rng.random() < (0.25 if is_cheap else 0.1) else "all",
        "weight_range": (0.1, 1.9) if rng.random() < 0.2 else None,
        "power_range": (0.02, 0.5) if rng.random() < 0.05 else None,
    }
    kind = rng.choice(
        ["paper", "city", "scattering", "textbook"],
        p=(0.42, 0.36, 0.12, 0.1) if is_cheap else (0.52, 0.41, 0.07, 0),
    )
    if kind == "paper":
        fields |= {
            "fading": pick(*["weichselberger"] * 10, "kronecker", "iid"),
            "bases": pick("paper", "paper", "haar"),
        }
        fields |= {
            "ap_antennas": pick(1, 2, 2, 2, 2, 4),
            "ue_antennas": pick(2, 2, 3, 4, 4, 4, 4),
            "area_side": pick(500, 800, 1000, 1000, 1000),
        }
    elif kind == "city":
        fields |= {
            "fading": "ray-traced",
        } | dict(zip(("ap_antennas", "ue_antennas"), pick(*_CITY_ARRAYS), strict=True))
    elif kind == "scattering":
        fields |= {
            "fading": "local-scattering",
            "angular_spread": rng.uniform(5, 25),
            "ap_antennas": pick(2, 2, 4),
            "ue_antennas": pick(2, 4, 4),
        }
        if rng.random() < 0.75:
            fields |= {"rician": True, "gain_at_1m_db": -30.18, "path_loss_exponent": 2.6}
    else:
        num_ues = int(rng.integers(12, 29))
        sizes = {
            "num_aps": int(2.5 * num_ues),
            "num_ues": num_ues,
            "num_pilots": num_ues // 4,
            "area_side": 158 * num_ues**0.5,
        }
        return cfenv.load_task(
            "power-control",
            **sizes,
            objective=pick("max-min", "max-min", "max-min", fields["objective"]),
        )
    if rng.random() < 0.1:
        fields["num_pilots"] = int(rng.integers(2, fields["num_ues"] + 1))
    if is_cheap and kind == "paper" and rng.random() < 0.1:
        fields |= {
            "num_aps": 48,
            "num_ues": 22,
            "ap_antennas": 4,
            "ue_antennas": 2,
            "area_side": 700,
        }
    return cfenv.Task.inheriting(**fields)


def draw_problems(
    task: cfenv.Task, links: int, samples: int, rng: np.random.Generator
) -> list[cfenv.Problem]:
    """New drops of `task` with about this many `links` in all."""
    # Users often have only the total correlation, in which the direct path is one strong direction.
    merged = "line_of_sight" in task.features and rng.random() < 0.15
    problems = []
    for _ in range(max(2, links // (task.num_aps * task.num_ues))):
        network = task.draw(rng)
        if merged:
            changes = {"correlation": network.total_correlation, "line_of_sight": None}
            network = cfenv.Network.unchecked(**vars(network) | changes)
        problems.append(
            cfenv.make_problem(
                network, task.receiver, samples=samples, seed=rng, objective=task.objective
            )
        )
    return problems
