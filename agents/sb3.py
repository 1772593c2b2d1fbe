"""Our graph policy for Stable-Baselines3, ready to train."""

import math
from typing import Any

from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker
from stable_baselines3 import PPO

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv.support.validation import whole_number
from cfenv.tasks.task import task_of

from .training.learner import precoders_only
from .training.ppo import CentredOnEachDrop, CentredRollouts, GraphPolicy

__all__ = ["CentredOnEachDrop", "GraphPolicy", "graph_ppo"]


def graph_ppo(
    env: Any, drops: int = 16, tries: int = 8, noise: float = 0.03, **options: Any
) -> PPO:
    """Stable-Baselines3's PPO with a graph network that shares its weights across UEs and APs.

    Args:
        env: an environment from `gym.make("CellFreeUplink-v0")`, or its task. Training plays
            one-step episodes of that task on a vector environment, so wrappers are refused.
        drops: the new networks in each rollout.
        tries: the noisy actions on each. They are paid relative to their mean, so PPO needs no
            critic.
        noise: the standard deviation of the exploration. PPO's usual 1 would drown the action.
        **options: further arguments of `PPO`, such as `seed`.

    Returns:
        The untrained model. Call its `learn`, and give it to `cfenv.evaluate`. To go on from
        a saved model, first call `set_parameters(file)`.
    """
    _refuse_wrappers(env)
    task = precoders_only(task_of(env).replace(observation="full"))
    if not task.dynamics.is_still:
        raise cfenv.UnsupportedTask(
            f"dynamics is {task.dynamics.name!r}, but graph_ppo learns one step: train `scheduler`"
        )
    if not noise > 0:
        raise ValueError(f"noise is {noise!r}: give a positive number")
    count = whole_number("drops", drops, 1) * whole_number("tries", tries, 2)
    envs = CentredOnEachDrop(CellFreeVecEnv(count, config=task.replace(episode_length=1)), tries)
    policy = {"log_std_init": math.log(noise), **options.pop("policy_kwargs", {})}
    usual: dict[str, Any] = {
        "n_steps": 1,
        "batch_size": count,
        "n_epochs": 2,
        "learning_rate": 1e-3,
        "device": "cpu",
        "rollout_buffer_class": CentredRollouts,
    }
    return PPO(GraphPolicy, envs, policy_kwargs=policy, **usual | options)


def _refuse_wrappers(env: object) -> None:
    """Those that `gym.make` adds change nothing, and may be left behind."""
    while type(env) in (OrderEnforcing, PassiveEnvChecker):
        env = vars(env)["env"]
    inner = getattr(env, "vector", env)
    if getattr(inner, "unwrapped", inner) is not inner:
        raise ValueError(
            f"env has the wrapper {type(inner).__name__}, but graph_ppo trains on copies of the "
            "task, and centres their rewards itself: give env.unwrapped, and put a reward of your "
            "own into a cfenv.Objective"
        )
