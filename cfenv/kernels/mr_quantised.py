"""Maximum ratio under limited fronthaul. Shapes follow `cfenv.kernels.mr`.

A link of fidelity g keeps the coupling √g Λ, which `links` holds here. The rest, `lost`, is
√(1 − g) Λ, and what it carries becomes noise.
"""

from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.linalg import add_lane_sums, add_outer, adjoint_multiply, mirror
from cfenv.kernels.links import precode
from cfenv.kernels.lsfd import add_partner_grams, decode, group_precoders
from cfenv.kernels.mr import Evaluation, MrLinks, disturbance, model_from
from cfenv.kernels.storage import floats, packs, zeros
from cfenv.support.arrays import Array


@helper
def _evaluate(links: MrLinks, lost: Array, precoders: Array, direct: Array | None) -> Evaluation:
    rest, partners = packs(lost), links.partners
    noise, signal = zeros((len(rest), *precoders.shape)), zeros(rest.shape[2:])
    for k in range(len(partners)):
        group = group_precoders(precoders, partners[k])
        for b in range(len(rest)):
            precode(signal, rest[b, k], group, False)
            add_outer(noise[b, k], signal)
    received, factors = disturbance(links, precoders, direct, floats(noise))
    decoded = decode(packs(links.coupling), factors, partners, precoders)
    return Evaluation(received, factors, decoded)


@kernel
def rates(links: MrLinks, lost: Array, precoders: Array, direct: Array | None) -> Array:
    """The rates in nats, (K,)."""
    return _evaluate(links, lost, precoders, direct).decoded.rates


@kernel
def model(
    links: MrLinks, lost: Array, precoders: Array, weights: Array, direct: Array | None
) -> tuple[Array, Array, Array, Array, Array]:
    """The rates, T and B, and then Ã and Φ as `cfenv.kernels.lsfd.weigh` gives them."""
    nats, quadratic, linear, workings = model_from(
        links, _evaluate(links, lost, precoders, direct), weights, direct
    )
    rest, combiners = packs(lost), packs(workings.combiners)
    gains, grams = zeros(rest.shape[2:]), zeros(precoders.shape)
    for b in range(len(rest)):
        for k in range(len(weights)):
            adjoint_multiply(gains, combiners[b, k], rest[b, k])
            add_partner_grams(grams, gains, links.partners[k], weights[k])
    for k in range(len(weights)):
        add_lane_sums(quadratic[k], grams[k])
        mirror(quadratic[k])
    return nats, quadratic, linear, workings.combiners, workings.mixing
