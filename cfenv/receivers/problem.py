"""The interface that all receivers share."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from cfenv import parts
from cfenv.choices import PRECODERS, Limit, Precoders, applied, choice_named, in_order
from cfenv.choices.bits import checked_budget
from cfenv.choices.pilots import assignments
from cfenv.formulas.actions import Decision
from cfenv.formulas.quantisation import fidelity, usual_shares
from cfenv.objectives import DecisionObjective, Objective, WeightedSum
from cfenv.radio.network import Network
from cfenv.receivers import autograd
from cfenv.receivers.calls import note_calls, note_values
from cfenv.support.arrays import Array, Tensor
from cfenv.support.validation import UnsupportedTask, check_shapes, finite_array

if TYPE_CHECKING:
    from cfenv.episodes.task import Task
    from cfenv.receivers.base import Receiver
    from cfenv.receivers.remaking import Remaker
    from cfenv.receivers.sampling import Noise

_RULES = "receiver", "goal", "remake", "task", "limit", "chosen", "_own", "_known"
_BEHIND_ESTIMATES = {"correlation", "line_of_sight", "pilot_precoders"}


class QuadraticModel(NamedTuple):
    """The weighted MSE around some precoders: Σ_k tr(F_kᴴ T_k F_k) − 2 Re tr(F_kᴴ B_k)."""

    spectral_efficiency: Array  # (K,), at those precoders
    quadratic: Array  # T, (K, N, N)
    linear: Array  # B, (K, N, N)


class Problem(ABC):
    """A network and a receiver: a deterministic map from precoders to spectral efficiency (SE).

    Precoders are complex (K, N, N). The power limit is the caller's to keep, and any further
    limit of a task is applied here. Make one with `cfenv.make_problem` or `Task.problem`.
    """

    receiver: str
    # What the SE is a function of.
    choice: Precoders = PRECODERS
    # The objective, which `value` and `objective` compute.
    goal: Objective = WeightedSum()
    # The centralized receiver's channel estimates, (M, K, L, N).
    estimates: Array | None = None
    # A sampled receiver's random numbers.
    noise: "Noise | None" = None
    # Gives the problem on another network, with the same random numbers. `make_problem` sets it.
    remake: "Remaker | None" = None
    # The task that it came from, if any, which says what its actions mean.
    task: "Task | None" = None
    # The task's constraint on all that the UEs send, if it has one beside the power limits.
    limit: Limit | None = None
    # The values of the choices that it is under, by name, as they were asked for.
    chosen: Mapping[str, Array] = MappingProxyType({})
    # What each AP may forward for each symbol, and under LSFD its bits for each UE, (M, K).
    fronthaul_bits: float | None = None
    bits: Array | None = None
    # The pilots that take the place of the network's, complex (K, N, τ_p).
    pilot_matrices: Array | None = None
    _chosen_bits: Array | None = None
    # The network before any choice, and the policy's best guess of it, where they differ.
    _own: Network | None = None
    _known: Network | None = None

    def __init__(self, network: Network) -> None:
        self.network = network
        self._shape = self.choice.value_shape(network.shape)
        self._bits_per_nat = network.data_fraction / math.log(2)

    def default(self) -> Array:
        """What the zero action sends: no precoding, (K, N, N)."""
        return self.network.no_precoding()

    def spectral_efficiency(self, precoders: ArrayLike) -> Array:
        """The rate that each UE can sustain.

        Args:
            precoders: complex (K, N, N), in √W.

        Returns:
            Each UE's spectral efficiency in bit/s/Hz, (K,).
        """
        note_calls()
        return self._bits_per_nat * self._rates(self._checked(precoders))

    def objective(self, precoders: ArrayLike) -> float:
        """The reward that precoders earn.

        Args:
            precoders: complex (K, N, N), in √W.

        Returns:
            The objective's value: by default the weighted sum SE, in bit/s/Hz.
        """
        return self.value(self.spectral_efficiency(precoders), precoders)

    def value(
        self,
        efficiency: Array,
        precoders: ArrayLike | None = None,
        pilot_precoders: ArrayLike | None = None,
    ) -> float:
        """The objective's value for the UEs' SE, (K,). It may need the precoders that gave it."""
        if isinstance(self.goal, DecisionObjective) and precoders is not None:
            decision = self.decision(precoders, pilot_precoders)
            value = self.goal.checked_reward(efficiency, decision, self.network)
        elif self.goal.is_weighted_sum:
            value = float(self.network.weights @ efficiency)
        else:
            value = float(self.goal.checked_value(efficiency, self.network.weights))
        note_values([value])
        return value

    def decision(self, precoders: ArrayLike, pilot_precoders: ArrayLike | None = None) -> Decision:
        """The whole decision: these precoders, (K, N, N), and otherwise the network's choices."""
        network = self.network
        return Decision(
            self._checked(precoders),
            network.pilot_precoders if pilot_precoders is None else self._checked(pilot_precoders),
            np.ones(network.shape[:2], bool) if network.serving is None else network.serving,
            network.groups,
            self.bits,
            self.pilot_matrices,
        )

    def with_choices(
        self,
        serving: ArrayLike | None = None,
        pilots: ArrayLike | None = None,
        bits: ArrayLike | None = None,
        pilot_matrices: ArrayLike | None = None,
        **others: ArrayLike | None,
    ) -> "Problem":
        """The same problem, on the same random samples, under other choices of a decision.

        A receiver that sees one block keeps that block's channels, and estimates them again.

        Args:
            serving: (M, K), true where AP m takes part in decoding UE k.
            pilots: each UE's pilot, (K,), from 0 to `network.num_pilots` − 1.
            bits: those that AP m spends on UE k, (M, K), under LSFD with `fronthaul_bits`.
            pilot_matrices: what each UE sends as its pilot, complex (K, N, τ_p), under LSFD.
            **others: your own choices, by name.
        """
        given = {"serving": serving, "pilots": pilots, "bits": bits}
        given |= {"pilot_matrices": pilot_matrices, **others}
        values = {key: value for key, value in given.items() if value is not None}
        for choice in in_order(self.task, values):
            for other in {*choice.excludes} & {*values, *self.chosen}:
                raise ValueError(
                    f"{choice.key} were given beside {other}, which replace them: omit one"
                )
            for feature in choice.needs:
                self.receiver_part.require(feature)
            task = cast("Task", self.task)  # Our choices need none here.
            values[choice.key] = choice.checked(task, self.known_network, values[choice.key])
        return self.under(values)

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> "Problem":
        """The same problem, on the same random samples, under other pilot precoders."""
        return self.with_choices(pilot_precoders=pilot_precoders)

    def try_pilots(self, precoders: ArrayLike, pilots: ArrayLike) -> Array:
        """The SE under each of many assignments of the pilots, for a search over them.

        With MR it is one compiled call, which works only on the groups that an assignment changes.

        Args:
            precoders: complex (K, N, N), in √W.
            pilots: (A, K), each UE's pilot in each of A assignments.

        Returns:
            (A, K): what `with_choices(pilots=...).spectral_efficiency(precoders)` gives for each.
        """
        return self._efficiency_under(self._checked(precoders), assignments(pilots, self.network))

    def under(self, values: Mapping[str, Tensor]) -> "Problem":
        """`with_choices` for values that need no check, such as those of `Choice.decode`."""
        if not values:
            return self
        chosen, own = {**self.chosen, **values}, self.own_network
        network = applied(self.task, own, chosen, self.limit)
        if changed := _changed_fields(self.network, network):
            if self.estimates is not None and changed & _BEHIND_ESTIMATES:
                raise fixed_block_error()
            for feature in network.features - own.features if "serving" in changed else ():
                self.receiver_part.require(feature)
            problem = self._on(network).made_like(self)
        else:
            problem = copy.copy(self)
        problem.network, problem.chosen, problem._own = network, chosen, own
        for choice in in_order(self.task, chosen):
            problem = choice.finish(problem, network.choices[choice.key])
        return problem

    @property
    def own_network(self) -> Network:
        """The network before any choice."""
        return self._own or self.network

    @property
    def known_network(self) -> Network:
        """The network that an action's numbers refer to: the one that the policy knows."""
        network = self._known or self.own_network
        # Ours overwrite a field, so what was chosen last is the new default.
        ours = {k: v for k, v in self.chosen.items() if choice_named(self.task, k).is_built_in}
        return applied(self.task, network, ours) if ours else network

    def limited(self, precoders: Array) -> Array:
        """What is really sent of `precoders`, (K, N, N), under the task's `limit`."""
        if self.limit is None:
            return precoders
        sent = self.limit(self.network, precoders)
        return finite_array("what the limit gives", sent, precoders.shape, complex)

    def limited_to(self, fronthaul_bits: float, bits: Array | None = None) -> "Problem":
        """The same problem when each AP quantises what it forwards. LSFD has the usual `bits`."""
        self.receiver_part.require("fronthaul_bits")
        network, budget = self.network, checked_budget(fronthaul_bits)
        if self.receiver_part.sees_a_block:
            shared, kept = None, fidelity(np.float64(budget), network.ap_antennas)
        else:
            shared = budget * usual_shares(network.gains, network.serving) if bits is None else bits
            kept = fidelity(shared, network.ue_antennas)
        twin = self._quantised(kept)
        twin.fronthaul_bits, twin.bits, twin._chosen_bits = budget, shared, bits
        return twin

    @property
    def ap_fidelity(self) -> float:
        """g of an AP that spends all its `fronthaul_bits` on its antennas' data."""
        return float(fidelity(np.float64(self.fronthaul_bits or np.inf), self.network.ap_antennas))

    def played_in(self, task: "Task", known: Network | None = None) -> Self:
        """Note the task that it stands for, and any guess of the network that the policy has."""
        self.task, self.limit, self._known = task, task.limit, known
        return self

    def made_like(self, other: "Problem") -> "Problem":
        """This problem with the receiver, objective, task, choices and fronthaul of `other`."""
        shared = vars(other)
        vars(self).update({name: shared[name] for name in _RULES if name in shared})
        if other.fronthaul_bits is None:
            return self
        return self.limited_to(other.fronthaul_bits, other._chosen_bits)

    def aiming_at(self, objective: str | Objective) -> Self:
        """The same problem under another objective."""
        twin = copy.copy(self)
        twin.goal = (
            objective if isinstance(objective, Objective) else parts.find("objectives", objective)
        )
        return twin

    @property
    def receiver_part(self) -> "Receiver":
        """The `Receiver` that `receiver` names."""
        return parts.find("receivers", self.receiver)

    def quadratic_model(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> QuadraticModel:
        """The SE at `precoders`, and the model that one I-WMMSE update minimises.

        The update raises the sum of the SEs under `weights`, (K,): by default the network's own.
        """
        note_calls()
        rates, quadratic, linear = self._model(self._checked(precoders), self._weights(weights))
        return QuadraticModel(self._bits_per_nat * rates, quadratic, linear)

    def gradient(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """The SE, (K,), and the objective's gradient, ∂/∂Re F + i ∂/∂Im F, (K, N, N).

        With `weights`, (K,), it is the gradient of the sum of the SEs under them instead.
        """
        efficiency, slopes = self._gradients(precoders, weights, "precoders")
        return efficiency, slopes["precoders"]

    def joint_gradient(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Array, Array, Array]:
        """What `gradient` gives, and then the gradient in the pilot precoders, (K, N, N)."""
        self.receiver_part.require("pilot_gradient")
        if self.pilot_matrices is not None:
            raise ValueError(
                "this problem has pilot_matrices, which replace the pilot precoders: change those"
            )
        efficiency, slopes = self._gradients(precoders, weights, "precoders", "pilot_precoders")
        return efficiency, slopes["precoders"], slopes["pilot_precoders"]

    def choice_gradient(self, precoders: ArrayLike) -> tuple[Array, dict[str, Array]]:
        """The SE, (K,), and the objective's gradients by name.

        Those are in the "precoders", and in the "bits" and "pilot_matrices" if the problem has any.
        """
        keys = [key for key in ("bits", "pilot_matrices") if getattr(self, key) is not None]
        return self._gradients(precoders, None, "precoders", *keys)

    def minimize(self, model: QuadraticModel) -> Array:
        """The precoders that minimise `model` within the power limits."""
        raise self.receiver_part.refusal("updates")

    @abstractmethod
    def _rates(self, precoders: Array) -> Array:
        """Each UE's rate in nats, before the pilots' overhead."""

    def _efficiency_under(self, precoders: Array, pilots: Array) -> Array:
        """`try_pilots` for checked arguments."""
        each = [self.with_choices(pilots=row).spectral_efficiency(precoders) for row in pilots]
        return np.reshape(each, pilots.shape)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The rates, T and B."""
        raise self.receiver_part.refusal("updates")

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        """A model that is tangent to the objective, as I-WMMSE's is for an optimal receiver."""
        return self._model(precoders, weights)

    def _quantised(self, kept: Array) -> "Problem":
        """A copy under the fidelity `kept`: each link's, (M, K), or one for all APs."""
        raise self.receiver_part.refusal("fronthaul_bits")

    def _on(self, network: Network) -> "Problem":
        """The same receiver on another network of this size, with the same random numbers."""
        if self.remake is None:
            raise ValueError("this problem was made by hand: make it with cfenv.make_problem")
        return self.remake(self, network)

    def _gradients(
        self, precoders: ArrayLike, weights: ArrayLike | None, *keys: str
    ) -> tuple[Array, dict[str, Array]]:
        """The SE, and the gradients in the decision's fields `keys`, through any `limit`."""
        asked = finite_array(self.choice.key, precoders, self._shape, self.choice.dtype)
        sent = self.limited(asked)
        rates, found = self._rate_slopes(sent, self._slopes(sent, weights), keys)
        efficiency = self._bits_per_nat * rates
        slopes = {key: self._bits_per_nat * found[key] for key in keys}
        if weights is None and isinstance(goal := self.goal, DecisionObjective):
            for key in keys:
                slopes[key] += goal.precoder_slope(
                    efficiency, self.decision(sent), self.network, key
                )
        if self.limit is not None:
            for key, value in {**self.chosen, "precoders": asked}.items():
                if key in slopes:
                    choice = PRECODERS if key == "precoders" else choice_named(self.task, key)
                    slopes[key] = autograd.before_limit(self, choice, value, slopes[key])
        return efficiency, slopes

    def _rate_slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        """The rates, and the gradients of their weighted sum: torch's, without a closed form."""
        if len(keys) > 1:
            return autograd.slopes(self, precoders, weights, keys)
        rates, quadratic, linear = self._exact_model(precoders, weights)
        return rates, {"precoders": 2 * (linear - quadratic @ precoders)}

    def _checked(self, precoders: ArrayLike) -> Array:
        return self.limited(
            finite_array(self.choice.key, precoders, self._shape, self.choice.dtype)
        )

    def _checked_model(self, model: QuadraticModel) -> tuple[Array, Array, Array]:
        """T and B, and the power limits, in the shapes that the kernels trust."""
        limits = self.network.max_power
        check_shapes(
            {
                "model.quadratic": (model.quadratic, self._shape),
                "model.linear": (model.linear, self._shape),
                "network.max_power": (limits, self._shape[:1]),
            }
        )
        return np.asarray(model.quadratic, complex), np.asarray(model.linear, complex), limits

    def _slopes(self, precoders: Array, weights: ArrayLike | None) -> Array:
        """The objective's slope in each UE's SE, (K,), with which every gradient begins."""
        note_calls()
        if weights is not None or self.goal.is_weighted_sum:
            return self._weights(weights)
        efficiency, goal = self._bits_per_nat * self._rates(precoders), self.goal
        if isinstance(goal, DecisionObjective):
            return self._weights(
                goal.efficiency_slope(efficiency, self.decision(precoders), self.network)
            )
        return self._weights(goal.slope(efficiency, self.network.weights))

    def _weights(self, weights: ArrayLike | None) -> Array:
        if weights is None:
            check_shapes({"network.weights": (self.network.weights, (self.network.num_ues,))})
            return self.network.weights
        return finite_array("weights", weights, (self.network.num_ues,), float)

    def __copy__(self) -> Self:
        # Solvers copy a problem at each step, and the general way takes five times as long.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        return f"Problem({self.network!r}, {self.receiver!r})"


def _changed_fields(old: Network, new: Network) -> set[str]:
    before, after, changed = vars(old), vars(new), set()
    for name in before.keys() | after.keys():
        was, now = before.get(name), after.get(name)
        if was is not now and name != "choices" and not np.array_equal(was, now):  # type: ignore[arg-type]
            changed.add(name)
    return changed


def fixed_block_error() -> ValueError:
    """Why a receiver that sees one block cannot change its pilot precoders or its links."""
    return UnsupportedTask(
        "this block's estimates were made with the old pilot precoders and links: choose an LSFD "
        "receiver, or call make_problem on network.replace(pilot_precoders=...)"
    )
