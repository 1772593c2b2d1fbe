"""Train multi-agent PPO with TorchRL: one actor for all UEs, and a critic that sees them all."""

import gymnasium as gym
import torch
from tensordict import TensorDict
from tensordict.nn import AddStateIndependentNormalScale, InteractionType, TensorDictModule
from torch import nn
from torchrl.modules import MLP, IndependentNormal, MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import cfenv

NETWORKS, UES = 32, 10
torch.manual_seed(0)
rows = gym.make_vec(
    "CellFreeUeSimple-v0", NETWORKS * UES, config="local-sum", autoreset_mode="SameStep"
)
seen = rows.reset(seed=0)[0]

mean = MLP(seen.shape[-1], 3, num_cells=[64])
noise = AddStateIndependentNormalScale(3, init_value=-1.2)
actor = ProbabilisticActor(
    TensorDictModule(nn.Sequential(mean, noise), ["observation"], ["loc", "scale"]),
    in_keys=["loc", "scale"],
    distribution_class=IndependentNormal,
    return_log_prob=True,
    default_interaction_type=InteractionType.RANDOM,
)
central = MultiAgentMLP(seen.shape[-1], 1, UES, centralized=True, share_params=True, num_cells=[32])
critic = TensorDictModule(central, ["observation"], ["state_value"])
loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
optimizer = torch.optim.Adam(loss.parameters(), 2e-3)

for _round in range(30):
    batch = TensorDict({"observation": torch.tensor(seen).view(NETWORKS, UES, -1)}, [NETWORKS, UES])
    with torch.no_grad():
        critic(actor(batch))
    seen, rewards, *_ = rows.step(batch["action"].view(-1, 3).numpy())
    # An episode has one step, so its reward is its whole return.
    batch["value_target"] = torch.tensor(rewards, dtype=torch.float32).view(NETWORKS, UES, 1)
    batch["advantage"] = batch["value_target"] - batch["state_value"]
    for _epoch in range(4):
        terms = loss(batch.clone())
        optimizer.zero_grad()
        (terms["loss_objective"] + terms["loss_critic"]).backward()
        optimizer.step()

# When it is scored, each UE plays the actor's mean on its own observation alone.
agents = cfenv.from_simple(lambda own: mean(torch.as_tensor(own)), "mappo", by_ue=True)
print(cfenv.evaluate("no-precoding", agents, tasks="local-sum"))
