"""Train multi-agent PPO with TorchRL: one actor for all UEs, and a critic that sees them all."""

import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import MarlGroupMapType, PettingZooWrapper
from torchrl.modules import MLP, IndependentNormal, MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import cfenv
from cfenv.envs.multiagent import parallel_env

torch.manual_seed(0)
team = parallel_env("local-sum", observation="flat-compact", reward="individual", real_info=True)
env = PettingZooWrapper(team, group_map=MarlGroupMapType.ALL_IN_ONE_GROUP, seed=0)
OBSERVATION, ACTION, VALUE = (("agents", key) for key in ("observation", "action", "state_value"))
ues, inputs = env.observation_spec[OBSERVATION].shape
outputs = team.action_space("ue_0").shape[0]

mean = MLP(inputs, outputs, num_cells=[64])
nn.init.zeros_(mean[-1].weight), nn.init.zeros_(mean[-1].bias)  # Zero is no precoding.
noise = AddStateIndependentNormalScale(outputs, init_value=-2.5)
actor = ProbabilisticActor(
    TensorDictModule(
        nn.Sequential(mean, noise), [OBSERVATION], [("agents", "loc"), ("agents", "scale")]
    ),
    in_keys=[("agents", "loc"), ("agents", "scale")],
    out_keys=[ACTION],
    distribution_class=IndependentNormal,
    return_log_prob=True,
)
central = MultiAgentMLP(inputs, 1, ues, centralized=True, share_params=False, num_cells=[32])
loss = ClipPPOLoss(actor, TensorDictModule(central, [OBSERVATION], [VALUE]), entropy_bonus=False)
ends = {key: ("agents", key) for key in ("reward", "done", "terminated")}
loss.set_keys(action=ACTION, value=VALUE, **ends)
loss.make_value_estimator(ValueEstimators.GAE, gamma=0.0, lmbda=0.0)
optimizer = torch.optim.Adam(loss.parameters(), 1e-3)

for rollout in Collector(env, actor, frames_per_batch=128, total_frames=2560):
    with torch.no_grad():
        loss.value_estimator(rollout)
    for _ in range(4):
        for rows in torch.randperm(len(rollout)).split(64):
            terms = loss(rollout[rows])
            optimizer.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"]).backward()
            optimizer.step()


def make_agent(team: object, name: str) -> cfenv.Policy:
    """Every UE plays the shared actor's mean, on its own observation alone."""
    return lambda observation: mean(torch.as_tensor(observation))


agents = cfenv.from_agents(make_agent, "mappo", observation="flat-compact")
print(*cfenv.evaluate("no-precoding", agents, tasks="local-sum"), sep="\n")
