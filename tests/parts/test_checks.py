"""`cfenv.check_part` passes sound parts, and names the promise that each unsound one breaks."""

from dataclasses import dataclass

import numpy as np
import pytest

import cfenv
from cfenv.receivers import MaximumRatio
from cfenv.support import parts, registry
from examples.parts import (
    bits_per_joule,
    channel_ageing,
    coarse_converters,
    exponential,
    exposure_limit,
    fatigue,
    moving_users,
    phase_shifters,
    pilot_powers,
    quantised,
    satisfaction,
    sleeping_aps,
    stale_statistics,
    strongest_ap,
)
from tests.parts.test_episodes import NoisyGains

GROUPS = "objectives", "receivers", "channels", "choices", "dynamics", "knowledge"
OURS = [
    part
    for g in GROUPS
    for name in registry.names(g)
    if (part := registry._registry.get((g, name))) and parts.is_ours(type(part))
]
EXAMPLES = [
    bits_per_joule.BitsPerJoule,
    exponential.Exponential,
    fatigue.Fatigue,
    moving_users.MovingUsers,
    quantised.Quantised(2),
    satisfaction.Satisfaction,
    strongest_ap.StrongestAp,
    NoisyGains(3),
    channel_ageing.Ageing(instants=2),
    coarse_converters.CoarseConverters(),
    exposure_limit.ExposureLimited(),
    phase_shifters.Phases(),
    pilot_powers.PilotPower(),
    sleeping_aps.Sleep(),
    stale_statistics.Stale(1),
]


@pytest.mark.parametrize("part", OURS + EXAMPLES, ids=lambda part: part.name)
def test_our_parts_and_the_examples_keep_the_promises(part):
    needs = {"bits": {"fronthaul_bits": 8}, "powers": {"receiver": "downlink-mr"}}
    cfenv.check_part(part, **needs.get(part.name, {}))


class Unseeded(cfenv.ChannelModel):
    name = "unseeded"

    def draw(self, sites):
        return sites.gains[..., None, None] * np.eye(4) * np.random.default_rng().random()


class Counting(fatigue.Fatigue):
    name = "counting"

    def reset(self, episodes, rows, generators):
        self.count = 0

    def advance(self, *_):
        self.count += 1

    def outcome(self, episodes, rows, info):
        return cfenv.Outcome(np.full(len(rows), 1.0 * self.count), info)


class Eager(fatigue.Fatigue):
    name = "eager"

    def outcome(self, episodes, rows, info):
        episodes.memory[rows] += 0.1 * episodes.steps[rows, None]
        return super().outcome(episodes, rows, info)


class Shared(np.ndarray):
    def __deepcopy__(self, memo):
        return self


class Sharing(fatigue.Fatigue):
    name = "sharing"

    def allocate(self, task, size):
        return super().allocate(task, size).view(Shared)


class AllRows(fatigue.Fatigue):
    name = "all-rows"

    def constrain(self, episodes, rows, precoders):
        return precoders * (1 - episodes.memory.mean(0))[..., None, None]


class Unbounded(fatigue.Fatigue):
    name = "unbounded"
    entries = (
        cfenv.ObservationEntry("heat", "K", lambda view: 5 + view.episodes.memory[view.rows]),
    )


class Boasting(fatigue.Fatigue):
    name, pays_the_objective = "boasting", True

    def outcome(self, episodes, rows, info):
        return cfenv.Outcome(2 * episodes.objective(rows, info), info)


class OtherInTorch(MaximumRatio):
    name = "other-in-torch"

    def tensor_rates(self, *given):
        return 2 * super().tensor_rates(*given)


class WrongSlope(satisfaction.Satisfaction):
    name = "wrong-slope"

    def slope(self, efficiency, weights):
        return weights


@dataclass(frozen=True)
class Detached(cfenv.Lsfd):
    name = "detached"

    def forward(self, moments):
        own = moments.disturbance
        return moments._replace(disturbance=own.detach() if hasattr(own, "detach") else own)


class LimitInDynamics(cfenv.Still):
    name = "limit-in-dynamics"

    def constrain(self, episodes, rows, precoders):
        return np.array([exposure_limit.ExposureLimited().limit(None, each) for each in precoders])


class OwnMemory(cfenv.Knowledge):
    """It tells episodes apart by their generators, which the benchmark copies."""

    name, past = "own-memory", {}

    def show(self, task, network, rng):
        seen = self.past.setdefault(rng, [])
        seen.append(network)
        return seen[max(len(seen) - 3, 0)]


class BlindToLines(MaximumRatio):
    name, supports = "blind-to-lines", frozenset({"line_of_sight"})

    def spectral_efficiency(self, network, precoders, estimates):
        return super().spectral_efficiency(network.changed(line_of_sight=None), precoders, None)


class BlindToClusters(MaximumRatio):
    name, supports = "blind-to-clusters", frozenset({"clusters"})

    def spectral_efficiency(self, network, precoders, estimates):
        return super().spectral_efficiency(network.changed(serving=None), precoders, None)


class ClaimedShortcut(MaximumRatio):
    name, suppresses_interference, problem = "claimed-shortcut", True, MaximumRatio.problem


class Shrinking(cfenv.Precoders):
    name = "shrinking"

    def limit(self, network, precoders):
        return precoders / 2


class NoInverse(phase_shifters.Phases):
    name = "no-inverse"

    def encode(self, task, network, value):
        return value / 4


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (LimitInDynamics, "constrain applies a fixed limit"),
        (OwnMemory, "Keep no state in the part"),
        (BlindToLines, "supports 'line_of_sight', but ignores"),
        (BlindToClusters, "supports 'clusters', but"),
        (ClaimedShortcut, "another SE than its spectral_efficiency"),
        (Shrinking, "limit changes precoders that it has given"),
        (NoInverse, "encode does not lead back"),
        (Unseeded, "replays repeat: the same seed"),
        (Counting, "replays repeat: another environment"),
        (Eager, "replays repeat: scoring an action"),
        (Unbounded, "outside its space"),
        (Sharing, "forks are independent"),
        (AllRows, "the vector environment plays otherwise"),
        (Boasting, "problem.objective gives"),
        (OtherInTorch, "torch gives"),
        (WrongSlope, "slopes match finite differences"),
        (Detached, "slopes match finite differences"),
    ],
)
def test_a_broken_promise_is_named(part, message):
    with pytest.raises(ValueError, match=f"(?i){part.name}.*{message}"):
        cfenv.check_part(part)


def test_what_is_no_part_is_refused():
    with pytest.raises(ValueError, match="part is 'sum'"):
        cfenv.check_part("sum")
