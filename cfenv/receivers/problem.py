"""A problem: the way from a decision, through the spectral efficiencies, to its value."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.network import Network
from cfenv.formulas.actions import Decision
from cfenv.objectives import DecisionObjective, Objective, WeightedSum
from cfenv.receivers import autograd
from cfenv.receivers.assignment import assignments
from cfenv.receivers.calls import note_calls, note_values
from cfenv.receivers.choice import Limit
from cfenv.receivers.choices import applied, choice_named, in_order
from cfenv.receivers.decoder import Decoder
from cfenv.receivers.precoders import PRECODERS
from cfenv.receivers.remaking import Draws
from cfenv.support.arrays import Array, Tensor
from cfenv.support.validation import UnsupportedTask, check_shapes, finite_array

if TYPE_CHECKING:
    from cfenv.receivers.base import Receiver
    from cfenv.receivers.rules import Rules

_BEHIND_ESTIMATES = {"correlation", "line_of_sight", "pilot_precoders"}
_SUM = WeightedSum()


class QuadraticModel(NamedTuple):
    """The weighted MSE around some precoders: Σ_k tr(F_kᴴ T_k F_k) − 2 Re tr(F_kᴴ B_k)."""

    spectral_efficiency: Array  # (K,), at those precoders
    quadratic: Array  # T, (K, N, N)
    linear: Array  # B, (K, N, N)


@dataclass(frozen=True, eq=False)
class Problem:
    """A network and a receiver: a deterministic map from precoders to spectral efficiency (SE).

    Precoders are complex (K, N, N). The power limit is the caller's to keep, and any further
    limit of a task is applied here. Make one with `cfenv.make_problem` or `Task.problem`. It never
    changes: `with_choices` gives another, and so does `dataclasses.replace(problem, goal=...)`.

    Attributes:
        network: the network as it is played, under any choices.
        decoder: the receiver at work on that network.
        goal: the objective, which `value` and `objective` compute.
        draws: the random numbers of its samples or its block.
        task: the task that it came from, if any, which says what its actions mean.
        limit: that task's constraint on all that the UEs send, beside the power limits.
        chosen: the values of the choices that it is under, by name, as they were asked for.
        unchosen: the network before those choices, if there are any.
        guess: the policy's best guess of that network, if it does not know the truth.
    """

    network: Network
    decoder: Decoder
    goal: Objective = field(default_factory=lambda: _SUM)
    draws: Draws | None = None
    task: "Rules | None" = None
    limit: Limit | None = None
    chosen: Mapping[str, Array] = field(default_factory=dict)
    unchosen: Network | None = None
    guess: Network | None = None

    @property
    def receiver(self) -> "Receiver":
        """How the APs decode."""
        return self.decoder.receiver

    @property
    def estimates(self) -> Array | None:
        """The centralized receiver's channel estimates, (M, K, L, N)."""
        return self.decoder.estimates

    @property
    def fronthaul_bits(self) -> float | None:
        """What each AP may forward for each symbol, if that is limited."""
        return self.decoder.fronthaul.budget

    @property
    def bits(self) -> Array | None:
        """Under LSFD with limited fronthaul, each AP's bits for each UE, (M, K)."""
        return self.decoder.fronthaul.bits

    @property
    def pilot_matrices(self) -> Array | None:
        """Any pilots that take the place of the network's, complex (K, N, τ_p)."""
        return self.decoder.pilot_matrices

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
        return self.decoder.bits_per_nat * self.decoder.rates(self._checked(precoders))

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
        values: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
        for choice in in_order(self.task, values):
            for other in {*choice.excludes} & {*values, *self.chosen}:
                raise ValueError(
                    f"{choice.key} were given beside {other}, which replace them: omit one"
                )
            for feature in choice.needs:
                self.receiver.require(feature)
            task = cast("Rules", self.task)  # Our choices need none here.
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
        sent, tried = self._checked(precoders), assignments(pilots, self.network)
        is_plain = choice_named(self.task, "pilots").is_built_in and self.receiver.is_built_in
        if is_plain and (rates := self.decoder.rates_under(sent, tried)) is not None:
            note_calls(len(tried))
            return self.decoder.bits_per_nat * rates
        each = [self.with_choices(pilots=row).spectral_efficiency(sent) for row in tried]
        return np.reshape(each, tried.shape)

    def under(self, values: Mapping[str, Tensor]) -> "Problem":
        """`with_choices` for values that need no check, such as those of `Choice.decode`."""
        if not values:
            return self
        chosen, own = {**self.chosen, **values}, self.own_network
        network = applied(self.task, own, chosen, self.limit)
        decoder = self._decoder_on(network)
        for choice in in_order(self.task, chosen):
            decoder = choice.finish(decoder, network.choices[choice.key])
        return replace(self, network=network, decoder=decoder, chosen=chosen, unchosen=own)

    @property
    def own_network(self) -> Network:
        """The network before any choice."""
        return self.unchosen or self.network

    @property
    def known_network(self) -> Network:
        """The network that an action's numbers refer to: the one that the policy knows."""
        network = self.guess or self.own_network
        # Ours overwrite a field, so what was chosen last is the new default.
        ours = {k: v for k, v in self.chosen.items() if choice_named(self.task, k).is_built_in}
        return applied(self.task, network, ours) if ours else network

    def limited(self, precoders: Array) -> Array:
        """What is really sent of `precoders`, (K, N, N), under the task's `limit`."""
        if self.limit is None:
            return precoders
        sent = self.limit(self.network, precoders)
        return finite_array("what the limit gives", sent, precoders.shape, complex)

    def quadratic_model(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> QuadraticModel:
        """The SE at `precoders`, and the model that one I-WMMSE update minimises.

        The update raises the sum of the SEs under `weights`, (K,): by default the network's own.
        """
        note_calls()
        rates, quadratic, linear = self.decoder.model(
            self._checked(precoders), self._weights(weights)
        )
        return QuadraticModel(self.decoder.bits_per_nat * rates, quadratic, linear)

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
        self.receiver.require("pilot_gradient")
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
        limits, shape = self.network.max_power, self.decoder.sent_shape
        check_shapes(
            {
                "model.quadratic": (model.quadratic, shape),
                "model.linear": (model.linear, shape),
                "network.max_power": (limits, shape[:1]),
            }
        )
        quadratic, linear = np.asarray(model.quadratic, complex), np.asarray(model.linear, complex)
        return self.decoder.minimize(quadratic, linear, limits)

    def _decoder_on(self, network: Network) -> Decoder:
        """The receiver on another network of this size, with the same random numbers."""
        if not (changed := _changed_fields(self.network, network)):
            return self.decoder.changed(
                network=self.decoder.network.changed(choices=network.choices)
            )
        if self.estimates is not None and changed & _BEHIND_ESTIMATES:
            raise fixed_block_error()
        for feature in network.features - self.network.features:
            self.receiver.require(feature)
        decoder = self.decoder.carried_to(network) if self.receiver.is_built_in else None
        if decoder is None:
            if self.draws is None:
                raise ValueError("this problem was made by hand: make it with cfenv.make_problem")
            decoder = self.draws.decoder_on(network, self.decoder)
        return decoder.within(self.fronthaul_bits)

    def _gradients(
        self, precoders: ArrayLike, weights: ArrayLike | None, *keys: str
    ) -> tuple[Array, dict[str, Array]]:
        """The SE, and the gradients in the decision's fields `keys`, through any `limit`."""
        asked = self.decoder.checked(precoders)
        sent = self.limited(asked)
        rates, found = self.decoder.slopes(sent, self._slopes(sent, weights), keys)
        efficiency = self.decoder.bits_per_nat * rates
        slopes = {key: self.decoder.bits_per_nat * found[key] for key in keys}
        if weights is None and isinstance(goal := self.goal, DecisionObjective):
            for key in keys:
                slopes[key] += goal.precoder_slope(
                    efficiency, self.decision(sent), self.network, key
                )
        if self.limit is not None:
            for key, value in {**self.chosen, "precoders": asked}.items():
                if key in slopes:
                    choice = PRECODERS if key == "precoders" else choice_named(self.task, key)
                    slopes[key] = autograd.before_limit(
                        self.limit, self.network, choice, value, slopes[key]
                    )
        return efficiency, slopes

    def _checked(self, precoders: ArrayLike) -> Array:
        return self.limited(self.decoder.checked(precoders))

    def _slopes(self, precoders: Array, weights: ArrayLike | None) -> Array:
        """The objective's slope in each UE's SE, (K,), with which every gradient begins."""
        note_calls()
        if weights is not None or self.goal.is_weighted_sum:
            return self._weights(weights)
        efficiency, goal = self.decoder.bits_per_nat * self.decoder.rates(precoders), self.goal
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

    def __repr__(self) -> str:
        return f"Problem({self.network!r}, {self.receiver.name!r})"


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


def values_under(problem: Problem, precoders: Array, pilots: Array) -> Array:
    """The objective, (A,), at fixed `precoders` under each of A assignments, (A, K)."""
    if problem.goal.sees_the_decision:
        return np.array([problem.with_choices(pilots=each).objective(precoders) for each in pilots])
    weights = np.broadcast_to(problem.network.weights, pilots.shape)
    return problem.goal.checked_value(problem.try_pilots(precoders, pilots), weights)
