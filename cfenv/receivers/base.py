"""The interface of a receiver."""

from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeAlias

from cfenv.channels.batch import NetworkBatch
from cfenv.channels.network import Network
from cfenv.formulas.estimation import Statistics
from cfenv.receivers.decoder import Decoder
from cfenv.receivers.precoders import PRECODERS, Precoders
from cfenv.receivers.problem import Problem
from cfenv.receivers.readable import PlainDecoder
from cfenv.support.arrays import Array, Seed, Tensor
from cfenv.support.parts import Part
from cfenv.support.validation import UnsupportedTask

if TYPE_CHECKING:
    from cfenv.receivers.rules import Rules

Basis: TypeAlias = Literal["statistics", "samples", "block"]

# What a receiver may support beyond giving the SE, in the words of a refusal.
FEATURES = {
    "updates": "I-WMMSE's updates",
    "gradient": "gradients",
    "pilot_gradient": "gradients in the pilot precoders",
    "torch": "the reward in torch",
    "fronthaul": "fronthaul counts",
    "fronthaul_bits": "limited fronthaul",
    "pilot_matrices": "pilots that are not orthogonal",
    "clusters": "clusters (a network's `serving`)",
    "line_of_sight": "a line of sight",
}


# What a subclass may override without changing the SE.
EXTRAS = "batch_scorer", "tensor_rates", "under_pilot_matrices", "fronthaul_uplink", "refusal"


class Load(NamedTuple):
    """What a receiver counts its fronthaul from."""

    serving: Array  # (M, K)
    ap_antennas: int
    ue_antennas: int
    coherence_length: float
    pilot_length: int
    has_line_of_sight: bool


class BatchScorer(Protocol):
    """A receiver's quicker way to score many networks of a `NetworkBatch` in one call."""

    def forget(self, rows: Array) -> None:
        """Note that the networks in `rows` have been replaced."""

    def spectral_efficiency(self, rows: Array, precoders: Array, pilots: Array | None) -> Array:
        """The SE, (B, K), of B `rows` under data and perhaps pilot precoders, (B, K, N, N)."""


class TensorBatch(Protocol):
    """What `Receiver.tensor_rates` reads of B problems, beside their estimates' statistics."""

    @property
    def fronthaul_bits(self) -> float | None:
        """What each AP may forward for each symbol, if that is limited."""

    @property
    def max_power(self) -> Tensor:
        """The UEs' power limits, (B, K)."""

    def coupling_of(self, statistics: Statistics) -> Tensor:
        """MR's Λ under these statistics."""

    def estimates_of(self, statistics: Statistics) -> Tensor:
        """Ĥ under them: one block's, (B, M, K, L, N), or samples, (B, M, K, S, L, N)."""


class Receiver(Part):
    """How the APs decode the UEs. Only `spectral_efficiency` is required.

    Attributes:
        basis: what the SE is computed from. "statistics" is the network alone. "samples" adds
            the channel estimates of many coherence blocks, which the agent does not see. "block"
            adds those of one block, which the agent sees and which changes at every step.
        supports: the keys of `FEATURES` that it offers. Anything else is refused by name. If
            `spectral_efficiency` takes torch tensors too, autograd gives "gradient",
            "pilot_gradient" and "torch" with no further code.
        choice: what the SE is a function of, if not the precoders. It needs a `problem` of its own.
        task_type: a subclass of `Task` with the receiver's own fields, if it has any.
    """

    group = "receivers"
    claims = dict.fromkeys(("supports", "problem", "batch_scorer", "tensor_rates"), EXTRAS)
    # `basis` is read from here, so a subclass may state either.
    knowledge: Basis = "statistics"
    supports: frozenset[str] = frozenset()
    choice: Precoders = PRECODERS
    task_type: "type[Rules] | None" = None

    @property
    def basis(self) -> Basis:
        """What the SE is computed from."""
        return self.knowledge

    @property
    def is_sampled(self) -> bool:
        """Whether the SE is a mean over samples that the agent does not see."""
        return self.basis == "samples"

    @property
    def sees_a_block(self) -> bool:
        """Whether the SE is that of one coherence block, whose estimates the agent sees."""
        return self.basis == "block"

    @property
    def uses_autograd(self) -> bool:
        """Whether it has no `problem` of its own, so that its gradients can only be torch's."""
        return getattr(self.problem, "__func__", None) is Receiver.problem

    @property
    def has_tensor_rates(self) -> bool:
        """Whether it computes many problems at once in torch."""
        return getattr(self.tensor_rates, "__func__", None) is not Receiver.tensor_rates

    def spectral_efficiency(self, network: Network, precoders: Tensor, estimates: Tensor) -> Tensor:
        """Each UE's SE in bit/s/Hz, (K,), after the pilots' overhead (`network.data_fraction`).

        Args:
            network: the links' statistics, the pilots and the powers. The noise power is 1.
            precoders: complex (K, N, N).
            estimates: by `basis`, None, (S, M, K, L, N) for S samples, or (M, K, L, N).
        """
        raise ValueError(f"the receiver {self.name!r} has no method spectral_efficiency: add it")

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        """The `Problem` on one network, from the checked arguments of `make_problem`.

        To keep work between calls, or to support "updates", give `Problem(network, decoder)` with
        a `Decoder` of your own.
        """
        return Problem(network, PlainDecoder(self, network, samples, seed, estimates))

    def batch_scorer(self, networks: NetworkBatch, repeated: bool) -> BatchScorer | None:
        """A quicker path for environments, if any. With `repeated`, a network lasts many steps."""
        return None

    def under_pilot_matrices(self, decoder: Decoder, matrices: Array) -> Decoder:
        """For "pilot_matrices": `decoder` under these checked pilots, (K, N, τ_p)."""
        raise self.refusal("pilot_matrices")

    def tensor_rates(self, batch: TensorBatch, statistics: Statistics, precoders: Tensor) -> Tensor:
        """A quicker path for torch: the rates in nats, (B, K), of all problems at once."""
        raise self.refusal("torch")

    def fronthaul_uplink(self, load: Load, blocks: int, precoding: bool) -> float:
        """For "fronthaul": see `cfenv.fronthaul_uplink`."""
        raise self.refusal("fronthaul")

    def require(self, feature: str) -> None:
        """Raise UnsupportedTask unless the receiver supports `feature`."""
        if feature not in self.supports:
            raise self.refusal(feature)

    def refusal(self, feature: str) -> UnsupportedTask:
        """The error for a feature that the receiver lacks."""
        return UnsupportedTask(
            f"the receiver {self.name!r} does not support {FEATURES[feature]}: choose another "
            f"receiver, or add {feature!r} to it (see docs/extending.md)"
        )
