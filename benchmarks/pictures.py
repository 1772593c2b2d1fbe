"""Draw the manual's pictures of a step, a traffic episode, a city and the solvers' convergence."""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

import cfenv
from cfenv.benchmark.traces import load_convergence
from cfenv.channels.cities import load_pool

DOCS = Path(__file__).parent.parent / "docs"


def frames(name: str, policy: str, steps: int, **arguments: Any) -> list[Image.Image]:
    """The picture after each step of one episode."""
    env = gym.make(name, render_mode="rgb_array", **arguments)
    act, (observation, _), pictures = cfenv.load_policy(policy, env), env.reset(seed=0), []
    for _ in range(steps):
        observation, *_ = env.step(act(observation))
        pictures.append(Image.fromarray(np.asarray(env.render())))
    return pictures


def draw_city(city: str) -> Figure:
    """A city's places, and the links of the AP that hears the most."""
    pool, figure = load_pool(city), Figure((7, 5.4), layout="constrained")
    ap = int((pool.gains > 0).sum(1).argmax())
    heard = np.flatnonzero(pool.gains[ap])
    links = LineCollection(
        [np.array([pool.ap_positions[ap, :2], pool.ue_positions[k, :2]]) for k in heard],
        array=10 * np.log10(pool.gains[ap, heard]),
        linestyles=["-" if pool.power[ap, k, 0] else ":" for k in heard],
    )
    axes = figure.subplots()
    axes.add_collection(links)
    axes.plot(*pool.ue_positions[:, :2].T, "o", color="0.45", markersize=3, label="user")
    axes.plot(*pool.ap_positions[:, :2].T, "^", color="C3", label="access point")
    axes.plot([], [], "k-", label="direct path")
    axes.plot([], [], "k:", label="reflections only")
    axes.set(aspect="equal", xlabel="metres", ylabel="metres")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.colorbar(links, label="the link's gain (dB)")
    return figure


if __name__ == "__main__":
    frames("CellFreeUplink-v0", "iwmmse", 1)[0].save(DOCS / "frame.png", optimize=True)
    first, *rest = (
        picture.quantize(32)
        for picture in frames("CellFreeTraffic-v0", "urgency", 40, config="battery")
    )
    first.save(DOCS / "traffic.gif", save_all=True, append_images=rest, duration=400, loop=0)
    draw_city("florence").savefig(DOCS / "city.png", dpi=100)
    run = load_convergence(DOCS.parent / "leaderboard" / "solvers" / "lsfd-mr.test.json")
    run.plot().savefig(DOCS / "convergence.png", dpi=110)
