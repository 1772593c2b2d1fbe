"""The interface that all receivers share."""

import copy
import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cfenv import parts
from cfenv.formulas.actions import Decision
from cfenv.formulas.quantisation import fidelity, usual_shares
from cfenv.objectives import DecisionObjective, Objective, WeightedSum
from cfenv.radio.budgets import checked_bits, checked_budget, checked_matrices
from cfenv.radio.network import Network
from cfenv.receivers.calls import note_calls
from cfenv.support.arrays import Array
from cfenv.support.validation import check_shapes, finite_array


class QuadraticModel(NamedTuple):
    """The weighted MSE around some precoders: Σ_k tr(F_kᴴ T_k F_k) − 2 Re tr(F_kᴴ B_k)."""

    spectral_efficiency: Array  # (K,), at those precoders
    quadratic: Array  # T, (K, N, N)
    linear: Array  # B, (K, N, N)


class Problem(ABC):
    """A network and a receiver: a deterministic map from precoders to spectral efficiency (SE).

    Precoders are complex (K, N, N). The power limit is the caller's to keep. Make one with
    `cfenv.make_problem`; its `network` is then an attribute.
    """

    receiver: str
    # The objective, which `value` and `objective` compute.
    goal: Objective = WeightedSum()
    # The centralized receiver's channel estimates, (M, K, L, N).
    estimates: Array | None = None
    # Gives the problem on the same links under other choices. `make_problem` sets it.
    remake: Any = None
    # The task of the environment that it came from, if any, which says what its actions mean.
    task: Any = None
    # What each AP may forward for each symbol, and under LSFD its bits for each UE, (M, K).
    fronthaul_bits: float | None = None
    bits: Array | None = None
    # The pilots that take the place of the network's, complex (K, N, τ_p).
    pilot_matrices: Array | None = None
    _chosen_bits: Array | None = None

    def __init__(self, network: Network) -> None:
        self.network = network
        self._shape = (network.num_ues, network.ue_antennas, network.ue_antennas)
        self._bits_per_nat = network.data_fraction / math.log(2)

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
            return self.goal.checked_reward(efficiency, decision, self.network)
        if self.goal.is_weighted_sum:
            return float(self.network.weights @ efficiency)
        return float(self.goal.checked_value(efficiency, self.network.weights))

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
    ) -> "Problem":
        """The same problem, on the same random samples, under other choices of a decision.

        A receiver that sees one block keeps that block's channels, and estimates them again.

        Args:
            serving: (M, K), true where AP m takes part in decoding UE k.
            pilots: each UE's pilot, (K,), from 0 to `network.num_pilots` − 1.
            bits: those that AP m spends on UE k, (M, K), under LSFD with `fronthaul_bits`.
            pilot_matrices: what each UE sends as its pilot, complex (K, N, τ_p), under LSFD.
        """
        problem: Problem = self
        if pilot_matrices is None:
            pilot_matrices = self.pilot_matrices if serving is not None else None
        if pilots is not None and not (pilot_matrices is self.pilot_matrices is None):
            raise ValueError(
                "pilots were given beside pilot_matrices, which replace them: omit one"
            )
        if serving is not None or pilots is not None:
            if self.remake is None:
                raise ValueError("this problem was made by hand: make it with cfenv.make_problem")
            problem = self.remake(self, self.network.with_choices(serving, pilots)).made_like(self)
        if pilot_matrices is not None:
            self.receiver_part.require("pilot_matrices")
            matrices = checked_matrices(pilot_matrices, self.network)
            problem = self.receiver_part.under_pilot_matrices(problem, matrices).made_like(self)
        if bits is None:
            return problem
        if self.bits is None or self.fronthaul_bits is None:
            raise ValueError(
                "bits were given, but there are none to share: set fronthaul_bits, under LSFD"
            )
        chosen = checked_bits(bits, self.network, self.fronthaul_bits)
        return problem.limited_to(self.fronthaul_bits, chosen)

    def limited_to(self, fronthaul_bits: float, bits: Array | None = None) -> "Problem":
        """The same problem when each AP quantises what it forwards. LSFD has the usual `bits`."""
        self.receiver_part.require("fronthaul_bits")
        network, budget = self.network, checked_budget(fronthaul_bits)
        if self.receiver_part.knowledge == "block":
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

    def played_in(self, task: Any) -> Self:
        """Note the task of the environment that the problem stands for."""
        self.task = task
        return self

    def made_like(self, other: "Problem") -> "Problem":
        """This problem, with what `other` has besides its network and its numbers."""
        self.receiver, self.goal = other.receiver, other.goal
        self.remake, self.task = other.remake, other.task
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
    def receiver_part(self) -> Any:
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
        matrices = self._checked(precoders)
        rates, quadratic, linear = self._exact_model(matrices, self._slopes(matrices, weights))
        efficiency = self._bits_per_nat * rates
        direct = self._direct_slope(efficiency, matrices, weights, "precoders")
        return efficiency, self._slope(quadratic, linear, matrices) + direct

    def joint_gradient(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Array, Array, Array]:
        """What `gradient` gives, and then the gradient in the pilot precoders, (K, N, N)."""
        raise self.receiver_part.refusal("pilot_gradient")

    def choice_gradient(self, precoders: ArrayLike) -> tuple[Array, dict[str, Array]]:
        """The SE, (K,), and the objective's gradients by name.

        Those are in the "precoders", and in the "bits" and "pilot_matrices" if the problem has any.
        """
        matrices = self._checked(precoders)
        rates, slopes = self._choice_slopes(matrices, self._slopes(matrices, None))
        efficiency = self._bits_per_nat * rates
        direct = partial(self._direct_slope, efficiency, matrices, None)
        return efficiency, {key: self._bits_per_nat * v + direct(key) for key, v in slopes.items()}

    @abstractmethod
    def minimize(self, model: QuadraticModel) -> Array:
        """The precoders that minimise `model` within the power limits."""

    @abstractmethod
    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> "Problem":
        """The same problem, on the same random samples, under other pilot precoders."""

    @abstractmethod
    def _rates(self, precoders: Array) -> Array:
        """Each UE's rate in nats, before the pilots' overhead."""

    @abstractmethod
    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The rates, T and B."""

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        """A model that is tangent to the objective, as I-WMMSE's is for an optimal receiver."""
        return self._model(precoders, weights)

    def _quantised(self, kept: Array) -> "Problem":
        """A copy under the fidelity `kept`: each link's, (M, K), or one for all APs."""
        raise self.receiver_part.refusal("fronthaul_bits")

    def _choice_slopes(self, precoders: Array, weights: Array) -> tuple[Array, dict[str, Array]]:
        """The rates, and the gradients of their weighted sum."""
        rates, quadratic, linear = self._exact_model(precoders, weights)
        return rates, {"precoders": 2 * (linear - quadratic @ precoders)}

    def _slope(self, quadratic: Array, linear: Array, precoders: Array) -> Array:
        return 2 * self._bits_per_nat * (linear - quadratic @ precoders)

    def _checked(self, precoders: ArrayLike) -> Array:
        return finite_array("precoders", precoders, self._shape, complex)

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

    def _direct_slope(
        self, efficiency: Array, precoders: Array, weights: ArrayLike | None, field: str
    ) -> Array | float:
        """The part of the objective's gradient in a `field` that does not pass through the SEs."""
        if weights is not None or not isinstance(self.goal, DecisionObjective):
            return 0.0
        return self.goal.precoder_slope(efficiency, self.decision(precoders), self.network, field)

    def _weights(self, weights: ArrayLike | None) -> Array:
        if weights is None:
            check_shapes({"network.weights": (self.network.weights, self._shape[:1])})
            return self.network.weights
        return finite_array("weights", weights, self._shape[:1], float)

    def __repr__(self) -> str:
        return f"Problem({self.network!r}, {self.receiver!r})"


def fixed_block_error() -> ValueError:
    """Why a receiver that sees one block cannot change its pilot precoders."""
    return ValueError(
        "this block's estimates were made with the old pilot precoders: "
        "call make_problem on network.replace(pilot_precoders=...)"
    )
