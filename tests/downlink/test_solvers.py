"""The downlink's solvers against a convex solver, and the learned policy's training."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize

import cfenv
from cfenv_agents.training import train
from cfenv_baselines import iwmmse
from cfenv_baselines.downlink import fractional, gradient_iterates, wmmse_iterates


def small_problem(seed, **changes):
    task = cfenv.load_task("downlink", num_aps=4, num_ues=3, area_side=300, **changes)
    return task.problem(task.draw(seed), samples=64)


def reaches(problem, efficiency):
    """Whether all UEs can get this SE: their second-order cones leave a margin."""
    (mean, variance), limit = problem.gains, problem.ap_power
    ratios = 2 ** (efficiency * problem.network.weights / problem.network.data_fraction) - 1
    scales = np.sqrt(limit * variance.sum((0, 1)) + 1)

    def margins(point):
        sent = limit**0.5 * point[:-1].reshape(4, 3)
        coherent = np.einsum("mi,imk->ik", sent, mean)
        noise = (abs(coherent) ** 2 * (1 - np.eye(3))).sum(0) + 1
        noise += np.einsum("mi,imk->k", sent**2, variance)
        cones = (coherent.diagonal().real - np.sqrt(ratios * noise)) / scales - point[-1]
        return np.append(cones, 1 - (sent**2).sum(1) / limit)

    found = minimize(
        lambda point: -point[-1],
        np.append(np.full(12, 0.3), -1),
        method="SLSQP",
        bounds=[(0, 1)] * 12 + [(None, None)],
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    return found.x[-1] > 0


@pytest.mark.parametrize(
    "changes",
    [{}, {"weight_range": (0.5, 2)}, {"clusters": "user-centric"}, {"receiver": "downlink-mmse"}],
)
def test_gradient_finds_the_optimum_of_a_convex_solvers_bisection(changes):
    problem = small_problem(len(str(changes)), objective="max-min", **changes)
    *_, powers = gradient_iterates(problem)
    low, high = 0, 4
    for _ in range(13):
        middle = (low + high) / 2
        low, high = (middle, high) if reaches(problem, middle) else (low, middle)
    assert powers.sum(1).max() < 0.2 + 1e-9
    assert 0.997 * low < problem.objective(powers) < high


@pytest.mark.parametrize("seed", range(4))
def test_wmmse_rises_within_the_limits_to_near_a_stationary_point(seed):
    problem = small_problem(seed, weight_range=(0.5, 2))
    iterates = list(wmmse_iterates(problem))
    values = list(map(problem.objective, iterates))
    np.testing.assert_allclose(iterates[0], fractional(problem.network, 0.2))
    assert values == sorted(values)
    assert max(each.sum(1).max() for each in iterates) < 0.2 + 1e-9
    *_, best = gradient_iterates(problem)
    assert values[0] < 0.97 * problem.objective(best) < values[-1] <= problem.objective(best)


def test_one_update_is_the_models_formula():
    problem = small_problem(0)
    start, updated, *_ = wmmse_iterates(problem)
    (g, s), a = (np.moveaxis(each, 0, -1) for each in problem.gains), np.sqrt(start)
    c = np.einsum("mi,mki->ki", a, g)
    signal = c.diagonal().real
    noise = (abs(c) ** 2).sum(1) - signal**2 + np.einsum("mi,mki->k", a**2, s) + 1
    b = signal / noise
    t = b * signal / (signal**2 + noise)
    for m in range(4):
        c = c - a[m] * g[m]
        pull = (b * g[m].diagonal().real - t @ (g[m].conj() * c).real).clip(min=0)
        low, high, q = 0, 1e6, t @ (abs(g[m]) ** 2 + s[m])
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if ((pull / (q + middle)) ** 2).sum() > 0.2 else (low, middle)
            )
        a[m] = pull / (q + high)
        c = c + a[m] * g[m]
    np.testing.assert_allclose(updated, a**2, 1e-7)


def test_wmmse_refuses_the_worst_ue_and_the_uplink():
    with pytest.raises(cfenv.UnsupportedTask, match="use gradient"):
        cfenv.load_policy("wmmse", gym.make("CellFreeDownlink-v0", config="downlink-max-min"))
    with pytest.raises(cfenv.UnsupportedTask, match="wmmse and gradient"):
        iwmmse(small_problem(0))
    with pytest.raises(cfenv.UnsupportedTask, match="use iwmmse"):
        next(wmmse_iterates(cfenv.make_problem(cfenv.Scenario().draw(0))))


@pytest.mark.parametrize(
    ("agent", "settings"), [("power-net", {"links": 100, "others": []}), ("reinforce", {})]
)
def test_our_trainers_pass_the_equal_split(agent, settings, tmp_path, few_drops):
    task = cfenv.load_task("downlink", num_aps=6, num_ues=4, area_side=400)
    path = train(
        agent, task, tmp_path, rounds=1, steps_per_round=40, validation_drops=2, **settings
    )
    learned, equal = cfenv.evaluate(path, "equal-split", tasks={"mine": task})
    assert learned.tasks["mine"].mean > 1.3 * equal.tasks["mine"].mean
