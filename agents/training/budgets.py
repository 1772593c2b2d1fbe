"""The agents of `cfenv train` as learners: functions of a task, a seed and a budget of rewards."""

from functools import partial

import cfenv
from cfenv.envs.policies import STANDARD, Factory, declares
from cfenv.support.arrays import Env
from cfenv.tasks.task import task_of

from ..stored.models import policy_of
from .run import LEARNERS, load_config


def learn(agent: str, task: cfenv.Task, seed: int, budget: int, **changes: object) -> Factory:
    """Train `agent` in one round without validation, as its table [tasks.learning] says."""
    kind = LEARNERS[agent]
    config = load_config(kind.config_type, agent, ["learning"], {"seed": seed, **changes})
    learner = kind(kind.training_task(task), config)
    if not (steps := budget // learner.rewards_per_step):
        raise ValueError(f"budget is {budget}: give {agent} at least {learner.rewards_per_step}")
    learner.config = config.replace(rounds=1, steps_per_round=steps)
    learner.train_round(0)
    play = partial(policy_of, learner.model_kind, learner.architecture, learner.weights())

    @declares({"action": STANDARD, **learner.interface})
    def factory(env: Env) -> cfenv.Policy:
        return play(task_of(env))

    return factory


reinforce, backprop = partial(learn, "reinforce"), partial(learn, "backprop")
stock_ppo, stock_sac = partial(learn, "stock-ppo"), partial(learn, "stock-sac")
graph_ppo = partial(learn, "ppo")
