"""`cfenv compile`."""

import itertools
from dataclasses import dataclass

from cfenv import receivers
from cfenv.benchmark.jobs import Job
from cfenv.benchmark.runner import Runner
from cfenv.channels.network import Network
from cfenv.cli.common import Workers
from cfenv.envs.methods import load_policy
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.kernels.cache import cache_folder
from cfenv.receivers import compiled
from cfenv.solvers import iterations
from cfenv.tasks.layout import problem_from_observation
from cfenv.tasks.task import load_task


@dataclass(frozen=True)
class _FirstUse(Job):
    """A job that calls every kernel of one receiver, with and without each optional field."""

    receiver: str

    def __call__(self) -> None:
        choices = itertools.product(("all", "user-centric"), (False, True), (1, 2))
        for clusters, rician, steps in choices:
            fields = {"clusters": clusters, "rician": rician, "episode_length": steps}
            fields["fast_samples"] = rician
            env = CellFreeUplinkEnv(load_task("small", receiver=self.receiver, samples=4, **fields))
            observation, _ = env.reset(seed=0)
            env.step(env.action_space.sample())
            problem = problem_from_observation(observation, env)
            network = problem.network
            start, weights, limits = network.no_precoding(), network.weights, network.max_power
            Network(network.correlation, network.ap_antennas)
            problem.objective(problem.minimize(problem.quadratic_model(start)))
            problem.gradient(start)
            problem.with_choices(pilots=network.groups).try_pilots(start, [network.groups])
            compiled.estimate_covariance(network)
            for acceleration in (None, iterations.ACCELERATED):
                iterations.iterate(problem, start, weights, limits, acceleration=acceleration)
            iterations.update_slots(problem, start[None].copy(), weights[None], limits, limits, 1.0)
            if "pilot_gradient" in problem.receiver.supports:
                problem.joint_gradient(start)
            limited = receivers.make_problem(network, self.receiver, samples=4, fronthaul_bits=8)
            limited.objective(start)
            limited.choice_gradient(start)

    def __str__(self) -> str:
        return self.receiver


@dataclass(frozen=True)
class _FirstDecision(Job):
    """A job that calls the kernels of one policy."""

    policy: str
    task: str

    def __call__(self) -> None:
        env = CellFreeUplinkEnv(self.task, num_aps=4, num_ues=2, num_pilots=1)
        load_policy(self.policy, env)(env.reset(seed=0)[0])

    def __str__(self) -> str:
        return f"{self.policy} on {self.task}"


# The policies with kernels of their own, and a task on which they use them all.
_DECISIONS = [("general", "centralized"), ("gradient", "joint-pilots")]
_DECISIONS += [("colouring", "pilot-choice"), ("gradient", "downlink-textbook")]
_DECISIONS += [("power-net", "downlink-textbook"), ("power-net", "downlink")]
# These tasks draw their networks with kernels of their own.
_DECISIONS += [("no-precoding", task) for task in ("city", "power-control")]


def compile_kernels(workers: Workers = 1) -> None:
    """Compile all kernels ahead, as for a container image or a cluster."""
    jobs: list[Job] = [_FirstUse(name) for name in receivers.RECEIVERS]
    jobs += [_FirstDecision(name, task) for name, task in _DECISIONS]
    Runner(workers=workers).run("compiling", jobs)
    folder = cache_folder()
    if folder is None:
        raise OSError("no kernel could be kept: set NUMBA_CACHE_DIR to a writable folder with room")
    print(f"The kernels are in {folder}.")
