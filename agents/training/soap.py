"""The SOAP optimiser of Vyas et al. (2024), https://arxiv.org/abs/2409.11321."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_STEPS_BETWEEN_BASES = 20


class Soap(torch.optim.Optimizer):
    """Adam, run for each weight matrix in the eigenbases of its gradients' row and column Grams."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: object = None) -> Any:
        """Move every parameter that has a gradient."""
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = parameter.grad.reshape(len(parameter), -1)
                    direction = _direction(self.state[parameter], gradient)
                    parameter.sub_(direction.reshape(parameter.shape), alpha=group["lr"])


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """The step for one matrix, after taking its `gradient` into its `state`."""
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), power=torch.zeros_like(gradient))
        for side, size in zip(("rows", "columns"), gradient.shape, strict=True):
            state[side] = gradient.new_zeros(size, size)
            state[f"{side}_basis"] = torch.eye(size, device=gradient.device)
    count = state["count"] = state["count"] + 1
    left, right = state["rows_basis"], state["columns_basis"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["power"].lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
    rotated = (left.T @ state["mean"] @ right) / (state["power"].sqrt() + 1e-12)
    direction = left @ rotated @ right.T * ((1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count))
    state["rows"].addmm_(gradient, gradient.T, beta=_MEMORY)
    state["columns"].addmm_(gradient.T, gradient, beta=_MEMORY)
    if count % _STEPS_BETWEEN_BASES == 5:
        new_left, new_right = (
            torch.linalg.eigh(state[side].double()).eigenvectors.float()
            for side in ("rows", "columns")
        )
        # The variances follow the change of basis, as if the entries were independent.
        state["power"] = (
            (new_left.T @ left).square() @ state["power"] @ (right.T @ new_right).square()
        )
        state["rows_basis"], state["columns_basis"] = new_left, new_right
    return direction
