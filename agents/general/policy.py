"""The general precoder's whole decision, in NumPy or in torch, and the policy that plays it."""

from collections.abc import Sequence

import numpy as np

import cfenv
from cfenv.envs.batching import Batching
from cfenv.envs.policies import on_the_host
from cfenv.formulas.algebra import adjoint, constant, library, squared_norm
from cfenv.kernels.jit import uses_kernels
from cfenv.support.arrays import Array, Observation, Tensor
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import rebuild
from cfenv_baselines.pilots import follow, pilot_places, separated_pilots

from ..graph.network import eigenvectors
from ..layers import Weights, within
from . import bits
from .compiled import CompiledGeneral
from .inputs import read_inputs
from .network import precoder_shapes


class General(Batching):
    """The network of `weights` on `task`. If it `sets_pilots`, those follow its precoders."""

    def __init__(
        self, weights: Weights, task: cfenv.Task, sets_pilots: bool = False, **_: object
    ) -> None:
        self._weights, self._task, self._like = weights, task, weights["embed_ues.bias"]
        self._sets_pilots = sets_pilots and task.sets_pilots
        self._bits = within("bits", weights) if task.chooses("bits") else {}
        is_compiled = library(self._like) is np and uses_kernels(task.backend)
        self._compiled = CompiledGeneral(weights, task) if is_compiled else None

    def __call__(self, observation: Observation) -> Array:
        network, estimates = rebuild(observation, self._task)
        decision = self.decision([network], None if estimates is None else estimates[None])
        chosen = {name: each[0] for name, each in decision.items()}
        return encode(self._task, network=network, **chosen)

    def precoders(self, networks: Sequence[cfenv.Network], estimates: Array | None) -> Tensor:
        """The precoders, (B, K, N, N), for B networks and any `estimates` of their blocks."""
        if self._compiled is not None:
            return self._compiled(networks, estimates)
        inputs = read_inputs(networks, estimates, self._task, self._like)
        amplitudes = np.sqrt([network.max_power for network in networks])[..., None, None]
        shapes = precoder_shapes(self._weights, inputs)
        return shapes * library(shapes).asarray(amplitudes, device=shapes.device)

    def decision(
        self, networks: Sequence[cfenv.Network], estimates: Array | None
    ) -> dict[str, Tensor]:
        """The "precoders", and the "pilot_precoders" or "bits" where the network sets those."""
        if self._sets_pilots:
            seen = [each.replace(pilot_precoders=separated_pilots(each)) for each in networks]
            precoders = self.precoders(seen, estimates)
            return {"precoders": precoders, "pilot_precoders": _matched_pilots(networks, precoders)}
        precoders, budget = self.precoders(networks, estimates), self._task.fronthaul_bits
        if not self._bits or budget is None:
            return {"precoders": precoders}
        each = zip(*map(bits.read_links, networks, on_the_host(precoders)), strict=True)
        links = bits.BitLinks(*(constant(np.array(arrays), self._like) for arrays in each))
        shares = bits.shares_of(self._bits, links, budget / self._task.ue_antennas)
        return {"precoders": precoders, "bits": budget * shares}


def _matched_pilots(networks: Sequence[cfenv.Network], precoders: Tensor) -> Tensor:
    """`cfenv_baselines.pilots.matched_pilots` for a batch, and with a gradient."""
    power = squared_norm(precoders).clip(min=1e-300)[..., None, None]
    directions = eigenvectors(precoders @ adjoint(precoders) / power)
    places = np.eye(precoders.shape[-1])[[pilot_places(each) for each in networks]].mT
    limits = constant(np.array([each.max_power for each in networks]), precoders)
    return follow(precoders, directions @ (constant(places, precoders) + 0j), limits)
