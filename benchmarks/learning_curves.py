"""Draw docs/learning-curves.png from the curves that `make weights` leaves in docs/curves."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"
COLOURS = *(f"C{number}" for number in range(10)), "black", "navy"
AGENTS = (
    "gnn",
    "unfolded",
    "ppo",
    "sac",
    "ppo-mlp",
    "general",
    "scheduler",
    "scheduler-discount-0",
    "model-net",
    "pilot-net",
    "power-net",
)
TASKS = (
    "lsfd-mr",
    "small",
    "weighted",
    "haar",
    "lsfd-lmmse",
    "centralized",
    "joint-pilots",
    "all",
    "deadlines",
    "battery",
    "fronthaul",
    "free-pilots",
    "sounded",
    "local",
    "local-sum",
    "local-deadlines",
    "pilot-choice",
    "downlink",
)

figure = Figure((15, 8), layout="constrained")
panels = figure.subplots(3, 6).flat
lines = {}
for axes, task in zip(panels, TASKS, strict=True):
    axes.axhline(100, color="0.5", linestyle=":")
    for colour, agent in enumerate(AGENTS):
        for path in sorted(DOCS.glob(f"curves/{agent}.{task}.*.csv")):
            curve = np.genfromtxt(path, delimiter=",", names=True)
            thousands = curve["rewards"] / 1000
            lines[agent] = axes.plot(thousands, curve["percent_of_iwmmse"], color=COLOURS[colour])[
                0
            ]
    axes.set(
        title={"all": "mean of ten tasks", "downlink": "mean of downlink-v1"}.get(task, task),
        xlabel="rewards used (thousands)",
        ylabel="% of the reference",
    )
    axes.grid(alpha=0.25)
figure.legend(lines.values(), lines, loc="outside upper center", ncols=6, frameon=False)
figure.savefig(DOCS / "learning-curves.png", dpi=100)
