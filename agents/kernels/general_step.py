"""How a layer of the general precoder moves the precoders: the end of `general.layer`."""

from cfenv.kernels.jit import helper
from cfenv.kernels.packs import WIDTH, if_greater, lane_sum, sqrt
from cfenv.kernels.storage import floats
from cfenv.support.arrays import Array

from ..general.features import CONTEXT, PRESSURE, PRIORITY, STEP
from .elementary import at_least, at_most, clamp, exp, log, magnitude
from .general_links import TINY, scaled_log
from .matrices import Stack, as_matrices, invert, product, side_of, squared_norm, traces
from .tables import Table, constant, dots, new_table

# The indices in `cfenv_agents.general.inputs.OBJECTIVES`.
_SUM, _MAX_MIN = 0, CONTEXT.max_min - CONTEXT.sum
# The places in the table of scales that `pressures` gives.
_UNIT, _SURPLUS, _SPREAD = range(3)


@helper
def centre(values: Table, weights: Table) -> Table:
    """Subtract, in place, the mean of a table of UEs over those with a priority."""
    total = count = constant(0.0)
    for u in range(len(values)):
        total += if_greater(weights[u, 0], 0.0, values[u, 0], 0.0)
        count += if_greater(weights[u, 0], 0.0, 1.0, 0.0)
    mean = lane_sum(total).real / max(lane_sum(count).real, 1.0)
    for u in range(len(values)):
        values[u, 0] -= mean
    return values


@helper
def priorities(weights: Table, objective: int, urgency: Table, rough: Table, knobs: Table) -> Table:
    """Each UE's weight in this layer. Under max-min, `urgency` is updated in place."""
    out = new_table(len(weights), 1)
    for u in range(len(out)):
        lagging, nudge, pace = (
            0.0 - clamp(rough[u, 0], -6.0, 6.0),
            knobs[u, PRIORITY.nudge],
            knobs[u, PRIORITY.pace],
        )
        if objective == _MAX_MIN:
            urgency[u, 0] += nudge + (0.7 + pace) * lagging
            out[u, 0] = urgency[u, 0] + lagging - log(weights[u, 0] + 1e-6)
        else:
            out[u, 0] = nudge + (pace + (0.0 if objective == _SUM else 1.0)) * lagging
    if objective == _MAX_MIN:
        centre(out, weights)
    for u in range(len(out)):
        factor = weights[u, 0] if objective == _SUM else if_greater(weights[u, 0], 0.0, 1.0, 0.0)
        out[u, 0] = factor * exp(clamp(out[u, 0], -12.0, 12.0))
    return out


@helper
def pressures(benefit: Table, harm: Table, covariance: Table) -> tuple[Table, Table]:
    """The senses from which a UE chooses its step, and its unit, surplus and spread."""
    senses, scales = new_table(len(harm), len(PRESSURE)), new_table(len(harm), 3)
    powers, worths, prices = traces(covariance), dots(benefit, covariance), dots(harm, covariance)
    harms, benefits = traces(harm), traces(benefit)
    for u in range(len(harm)):
        power = powers[u, 0] + TINY
        worth = at_least(worths[u, 0], 0.0) / power + TINY
        price = at_least(prices[u, 0], 0.0) / power
        unit = 1.0 / (worth + price)
        spread = at_least(harms[u, 0], 0.0) * unit
        senses[u, PRESSURE.balance], senses[u, PRESSURE.price] = (
            0.5 * at_most(log(price / worth + 1e-3), 5.0),
            price * unit,
        )
        senses[u, PRESSURE.spread], senses[u, PRESSURE.benefit] = (
            scaled_log(spread),
            scaled_log(magnitude(benefits[u, 0]) * unit),
        )
        scales[u, _UNIT], scales[u, _SPREAD] = unit, spread
        scales[u, _SURPLUS] = at_least(worth - price, 0.0) * power * unit
    return senses, scales


@helper
def change_of(
    choices: Table,
    scales: Table,
    benefit: Table,
    curvature: Table,
    harm: Table,
    wish: Table,
    views: Table,
) -> Stack:
    """The matrix that turns each precoder into its step."""
    (rows, depth), side = harm.shape, side_of(harm)
    resisting, driving = new_table(rows, depth), new_table(rows, depth)
    for u in range(rows):
        unit, relief = scales[u, _UNIT], exp(clamp(choices[u, STEP.relief], -4.0, 4.0))
        for d in range(depth):
            resisting[u, d] = (harm[u, d] + curvature[u, d] * relief) * unit
            driving[u, d] = (benefit[u, d] - harm[u, d]) * unit + wish[u, d]
        for v in range(2):
            size = constant(0.0)
            for d in range(v * depth, (v + 1) * depth):
                size += views[u, d] * views[u, d]
            share = choices[u, STEP.own_view + v] / (sqrt(size) + TINY)
            for d in range(depth):
                driving[u, d] += share * views[u, v * depth + d]
        surplus = scales[u, _SURPLUS] * at_least(1.0 + choices[u, STEP.limit], 0.0)
        brake = (
            exp(clamp(2.0 * choices[u, STEP.damping] - 3.0, -9.0, 3.0)) + 1e-6 * scales[u, _SPREAD]
        )
        for a in range(side):
            resisting[u, a * (side + 1)] += surplus + brake
            driving[u, a * (side + 1)] -= surplus
    inverse, _ = invert(as_matrices(resisting))
    return product(inverse, as_matrices(driving))


@helper
def move(
    choices: Table, senses: Table, change: Stack, precoders: Stack, previous: Stack, num_ues: int
) -> Stack:
    """The new precoders."""
    moved, side = product(change, precoders), change.shape[1]
    bend, wanted = product(change, moved), new_table(len(moved), 2)
    for u in range(len(moved)):
        first, momentum = 1.2 + choices[u, STEP.first], choices[u, STEP.momentum]
        second = choices[u, STEP.second] / (1.0 + squared_norm(change[u]))
        for i in range(side):
            for j in range(side):
                here = precoders[u, i, j]
                step = first * moved[u, i, j] + second * bend[u, i, j]
                moved[u, i, j] = here + step + momentum * (here - previous[u, i, j])
        size = wanted[u, 1] = squared_norm(moved[u]) + TINY
        level = log(size) + 2.0 * (
            choices[u, STEP.level] - choices[u, STEP.push] * senses[u, PRESSURE.balance]
        )
        wanted[u, 0] = at_least(level, -25.0)
    lift = _lift(floats(wanted), num_ues)
    for u in range(len(moved)):
        scale = sqrt(exp(at_most(wanted[u, 0] + lift, 0.0)) / wanted[u, 1])
        for i in range(side):
            for j in range(side):
                moved[u, i, j] *= scale
    return moved


@helper
def _lift(levels: Array, num_ues: int) -> float:
    """What brings the loudest UE up to full power."""
    lift = 25.0
    for k in range(num_ues):
        lift = min(lift, -levels[k // WIDTH, 0, k % WIDTH])
    return max(lift, 0.0)
