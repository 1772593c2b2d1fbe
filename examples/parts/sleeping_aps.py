"""A choice of the APs' own: each may sleep, which saves most of its power.

The powers, in watts, follow Chen et al. (2023), "Energy-efficient cell-free massive MIMO through
sparse large-scale fading processing". A sleeping AP is taken to draw a tenth.
"""

import gymnasium as gym
import numpy as np

import cfenv
from cfenv import Array, Network, Scenario, Tensor
from cfenv_baselines import gradient_ascent


class Sleep(cfenv.Choice):
    """A mask, (M,), of the APs that sleep. A number above one half puts its AP to sleep."""

    name, owner, needs = "sleep", "ap", ("clusters",)

    def decode(self, task: Scenario, network: Network, numbers: Array) -> Array:
        return numbers > 0.5

    def encode(self, task: Scenario, network: Network, value: Array) -> Array:
        return 1.0 * value

    def apply(self, network: Network, value: Array) -> Network:
        own = np.ones(network.gains.shape, bool) if network.serving is None else network.serving
        return network.changed(serving=own & ~value[:, None])


class SleepingEfficiency(cfenv.DecisionObjective):
    """The throughput in 20 MHz, over all the power that is drawn."""

    name, label, unit = "sleeping-efficiency", "energy efficiency", "Mbit/J"

    def reward(self, efficiency: Tensor, decision: cfenv.Decision, network: Network) -> Tensor:
        sent = (decision.precoders.real**2 + decision.precoders.imag**2).sum()
        awake = network.num_aps - 0.9 * network.choices["sleep"].sum()
        aps = (0.825 + 0.2 * network.ap_antennas) * awake
        return 20 * efficiency.sum() / (5 + aps + 0.1 * network.num_ues + sent / 0.4)


def strongest_awake(env: gym.Env[Array, Array]) -> cfenv.Policy:
    """Only the APs that are some UE's strongest stay awake."""

    def policy(observation: Array) -> Array:
        problem = cfenv.problem_from_observation(observation, env)
        sleep = ~np.isin(np.arange(problem.network.num_aps), problem.network.gains.argmax(0))
        precoders = gradient_ascent(problem.with_choices(sleep=sleep)).precoders
        return env.get_wrapper_attr("encode")(precoders, network=problem.network, sleep=sleep)

    return policy


TASK = cfenv.load_task("small", decisions=("precoders", Sleep()), objective=SleepingEfficiency())

if __name__ == "__main__":
    cfenv.check_part(Sleep(), objective=SleepingEfficiency())
    print(cfenv.evaluate("no-precoding", strongest_awake, tasks={"sleep": TASK}))
