"""L-BFGS on a whole action, by autograd, for smooth choices that no solver of ours knows."""

import warnings
from typing import cast

import numpy as np

from cfenv import Problem, Task
from cfenv.solvers.ascent import gradient_ascent
from cfenv.support.arrays import Array
from cfenv.support.plugins import needing_agents
from cfenv.tasks.actions import choice_numbers, decided, encode, precoders_of


def needs_autograd(task: Task) -> bool:
    """Whether the action has smooth numbers whose meaning only the task's own parts know."""
    made = (*task.choices, task.precoder_choice)
    return any(each and each.is_smooth and not each.has_usual_numbers for each in made)


def climb_action(problem: Problem, evaluations: int = 100) -> Array:
    """The best action found for a problem with a task. Discrete choices keep their default."""
    from scipy.optimize import minimize

    with needing_agents("this gradient"):
        import torch

        from cfenv import differentiable

    task, batch = cast(Task, problem.task), differentiable.prepare([problem])

    def cost(action: Array) -> tuple[float, Array]:
        numbers = torch.tensor(action[None], requires_grad=True)
        with (
            torch.enable_grad(),
            warnings.catch_warnings(action="ignore", category=differentiable.NoGradient),
        ):
            value = differentiable.reward(batch, numbers)[0]
            return -value.item(), -torch.autograd.grad(value, numbers)[0][0].numpy()

    def climb(start: Array) -> Array:
        box, options = [(-1, 1)] * len(start), {"maxfun": evaluations}
        return minimize(cost, start, jac=True, method="L-BFGS-B", bounds=box, options=options).x

    own, network = task.precoder_choice, problem.known_network
    if own is None or not own.has_usual_numbers:
        return climb(np.zeros(task.action_size)).astype(np.float32)
    # The action's map has a kink at full power, so the precoders have a solver of their own.
    found = climb(encode(task, gradient_ascent(problem).precoders, network=network).astype(float))
    rest, numbers = choice_numbers(task, found[None])
    chosen = decided(numbers, 0, task, network)[0]
    pilots = precoders_of(problem, rest[0])[1]
    under = problem.under(chosen | ({} if pilots is None else {"pilot_precoders": pilots}))
    polished = encode(task, gradient_ascent(under).precoders, pilots, network, **chosen)
    return min(found, polished.astype(float), key=lambda each: cost(each)[0]).astype(np.float32)
