"""Train PPO with TorchRL, and score it."""

import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import GymEnv
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import cfenv

torch.manual_seed(0)
env = GymEnv("CellFreeUplinkSimple-v0")
env.set_seed(0)
inputs, outputs = env.observation_spec["observation"].shape[-1], env.action_spec.shape[-1]
mean = MLP(inputs, outputs, num_cells=[64])
noise = AddStateIndependentNormalScale(outputs, init_value=-1.2)
actor = ProbabilisticActor(
    TensorDictModule(nn.Sequential(mean, noise), ["observation"], ["loc", "scale"]),
    in_keys=["loc", "scale"],
    distribution_class=IndependentNormal,
    return_log_prob=True,
)
critic = ValueOperator(MLP(inputs, 1, num_cells=[64]))
# An action does not affect the next network, so nothing is gained by looking ahead.
advantage = GAE(gamma=0.0, lmbda=0.0, value_network=critic, average_gae=True)
loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
optimizer = torch.optim.Adam(loss.parameters(), 1e-3)

for rollout in Collector(env, actor, frames_per_batch=256, total_frames=5120):
    with torch.no_grad():
        advantage(rollout)
    for _ in range(4):
        for rows in torch.randperm(len(rollout)).split(64):
            terms = loss(rollout[rows])
            optimizer.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"]).backward()
            optimizer.step()

agent = cfenv.from_simple(lambda observation: mean(torch.as_tensor(observation)), "torchrl")
print(cfenv.evaluate("no-precoding", agent, tasks="lsfd-mr"))
