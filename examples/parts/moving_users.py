"""Dynamics that replace the network: users who move, and whose links follow them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import cfenv


@cfenv.register
@dataclass(frozen=True)
class MovingUsers(cfenv.Dynamics):
    """Each step pays the objective. Then each UE goes on in a straight line."""

    name, pays_the_objective = "moving-users", True
    metres_per_step: float = 20.0

    def allocate(self, task: cfenv.Task, size: int) -> Any:
        """Each episode's seed for its links, (size,), and its UEs' steps, (size, K, 2)."""
        return np.zeros(size, int), np.zeros((size, task.num_ues, 2))

    def reset(self, episodes: cfenv.EpisodeState, rows: cfenv.Array, generators: Any) -> None:
        """Draw the directions, and the seed that keeps the links alike from step to step."""
        seeds, steps = episodes.memory
        for row, rng in zip(rows, generators, strict=True):
            seeds[row] = rng.integers(2**63)
            angles = rng.uniform(0, 2 * np.pi, episodes.task.num_ues)
            steps[row] = self.metres_per_step * np.stack([np.cos(angles), np.sin(angles)], -1)
            self.move(episodes, row)

    def outcome(self, episodes: cfenv.EpisodeState, rows: cfenv.Array, info: Any) -> cfenv.Outcome:
        """The rewards, (R,), and the info."""
        return cfenv.Outcome(episodes.objective(rows, info), info)

    def advance(self, episodes: cfenv.EpisodeState, rows: cfenv.Array, *_: Any) -> None:
        """Move on after a step."""
        for row in rows:
            self.move(episodes, row)

    def move(self, episodes: cfenv.EpisodeState, row: int) -> None:
        """Replace one network by the same draw at the UEs' next positions, with the same pilots."""
        task, old, (seeds, steps) = episodes.task, episodes.networks[row], episodes.memory
        positions = episodes.networks.positions[row].copy()
        positions[task.num_aps :] = (positions[task.num_aps :] + steps[row]) % task.area_side
        episodes.networks[row] = task.draw(seeds[row], positions=positions).replace(
            pilots=old.pilots
        )


TASK = cfenv.load_task("small", dynamics=MovingUsers(), episode_length=8)

if __name__ == "__main__":
    cfenv.check_part(MovingUsers())
    print(cfenv.evaluate("no-precoding", "wmmse", tasks={"moving": TASK}))
