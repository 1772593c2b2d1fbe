"""Knowledge with a memory: users move, and the policy sees statistics that are some steps old."""

from collections import deque
from dataclasses import dataclass

import numpy as np

import cfenv
from cfenv import Array, EpisodeState, Network, Task


@dataclass(frozen=True)
class Stale(cfenv.Knowledge):
    """Shows the network of `steps` steps ago, or at the start of an episode its first."""

    name = "stale"
    steps: int = 3

    def allocate(self, task: Task) -> deque[Network]:
        return deque(maxlen=self.steps + 1)

    def recall(self, task: Task, memory: deque[Network], measured: Network) -> Network:
        memory.append(measured)
        return memory[0]


class Wandering(cfenv.Dynamics):
    """Each step pays the objective. As the UEs move, each link's gain then wanders by 3 dB."""

    name, pays_the_objective = "wandering", True

    def outcome(self, episodes: EpisodeState, rows: Array, info: dict[str, Array]) -> cfenv.Outcome:
        return cfenv.Outcome(episodes.objective(rows, info), info)

    def advance(
        self,
        episodes: EpisodeState,
        rows: Array,
        actions: Array,
        outcome: cfenv.Outcome,
        generators: cfenv.Generators,
    ) -> None:
        for row, rng in zip(rows, generators, strict=True):
            network = episodes.networks[row]
            factors = np.power(10, 0.3 * rng.standard_normal(network.gains.shape))
            links = network.correlation * factors[..., None, None]
            episodes.networks[row] = network.changed(correlation=links)


# The reference is I-WMMSE on the present network. As a policy, it gets the old one.
TASK = cfenv.load_task("small", knowledge=Stale(), dynamics=Wandering(), episode_length=8)

if __name__ == "__main__":
    cfenv.check_part(Stale())
    print(cfenv.evaluate("no-precoding", "iwmmse", tasks={"stale": TASK}))
