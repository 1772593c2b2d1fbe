"""Train a PyTorch Geometric network on mixed sizes, and score it on a size that it never saw."""

from typing import Any

import gymnasium as gym
import torch
from torch import nn
from torch_geometric.nn import GINEConv, HeteroConv, SAGEConv

import cfenv
from cfenv import differentiable

WIDTH, ANTENNAS = 32, 4
SIZES = [(8, 4), (12, 8), (16, 6), (16, 12)]  # APs and UEs
TASKS = [cfenv.load_task(num_aps=m, num_ues=k, observation="compact") for m, k in SIZES]


def mlp(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, outputs))


def layer() -> Any:
    """Messages along the links, in both directions, and between the UEs on one pilot."""
    links = [("ap", "hears", "ue"), ("ue", "reaches", "ap")]
    convolutions = {kind: GINEConv(mlp(WIDTH), edge_dim=1, aggr="mean") for kind in links}
    return HeteroConv({**convolutions, ("ue", "shares_pilot", "ue"): SAGEConv(WIDTH, WIDTH)})


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.inputs = nn.ModuleDict({kind: nn.LazyLinear(WIDTH) for kind in ("ap", "ue")})
        self.layers, self.output = nn.ModuleList([layer(), layer()]), mlp(ANTENNAS**2)

    def forward(self, graph: cfenv.Graph) -> torch.Tensor:
        """Each UE's part of the action, (B·K, N²)."""
        states = {kind: self.inputs[kind](values) for kind, values in graph.nodes.items()}
        for each in self.layers:
            news = each(states, graph.edges, edge_attr_dict=graph.edge_features)
            states = {kind: states[kind] + news[kind] for kind in states}
        return 0.1 * self.output(states["ue"])


torch.manual_seed(0)
network = Network()
optimizer = torch.optim.Adam(network.parameters(), 5e-3)
for task in 40 * TASKS:
    batch = differentiable.draw(task, 8)
    actions = network(cfenv.graph_from_observation(batch.observation, task)).reshape(len(batch), -1)
    optimizer.zero_grad()
    (-differentiable.reward(batch, actions).log().mean()).backward()
    optimizer.step()


def trained(env: gym.Env[Any, Any]) -> Any:
    """The benchmark takes a function from an environment to a policy."""

    def policy(observation: dict[str, Any]) -> torch.Tensor:
        tensors: Any = {key: torch.as_tensor(values) for key, values in observation.items()}
        return network(cfenv.graph_from_observation(tensors, env)).flatten()

    return policy


trained.observation = "compact"  # type: ignore[attr-defined]
print(cfenv.evaluate("no-precoding", trained, tasks="lsfd-mr"))
