"""A subclass that changes the maths has none of its parent's claims until it states them."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import cfenv
from cfenv import differentiable
from cfenv.objectives import ProportionalFair
from cfenv.receivers import MaximumRatio
from cfenv.support.registry import find
from examples.parts import channel_ageing, quantised, strongest_ap
from tests.support import ENV, problem_for, some_network, some_precoders, with_features


class Halved(MaximumRatio):
    name = "halved"

    def spectral_efficiency(self, network, precoders, estimates):
        return super().spectral_efficiency(network, precoders, estimates) / 2


def test_a_replaced_se_loses_every_support():
    assert Halved().supports == frozenset()
    assert "supports" not in vars(Halved)
    with pytest.raises(cfenv.UnsupportedTask, match="a line of sight"):
        cfenv.make_problem(with_features(some_network(), 0, clusters=False), Halved())

    class Renamed(MaximumRatio):
        name, version = "renamed", 2

        def helper(self): ...

    assert Renamed().supports == MaximumRatio.supports


def test_ones_own_claims_are_lost_in_the_same_way():
    class Other(channel_ageing.Ageing):
        def spectral_efficiency(self, *given):
            return np.ones(3)

    class Stated(Other):
        supports = frozenset({"clusters"})

    class Kept(Stated):
        name = "kept"

    class Varied(quantised.Quantised):
        def forward(self, moments):
            return moments

    assert (Other().supports, Kept().supports) == (frozenset(), {"clusters"})
    assert Varied().supports == cfenv.Lsfd.supports


def test_suppressing_interference_is_l_mmse_whatever_the_parent():
    class Suppressing(MaximumRatio):
        name, suppresses_interference = "suppressing", True

    @dataclass(frozen=True)
    class Optional(MaximumRatio):
        name = "optional"
        suppresses_interference: bool

    network = some_network()
    precoders = some_precoders(network)
    expected = problem_for(network, "lsfd-lmmse").spectral_efficiency(precoders)
    for receiver in (Suppressing(), Optional(True)):
        assert_allclose(problem_for(network, receiver).spectral_efficiency(precoders), expected)

    class Plain(MaximumRatio):
        name = "plain"

    with pytest.raises(AttributeError, match="is frozen"):
        MaximumRatio().suppresses_interference = True
    changed = Plain()
    changed.suppresses_interference = True
    with pytest.raises(ValueError, match="suppresses_interference is set on an instance"):
        problem_for(network, changed)


def test_an_objective_with_another_value_loses_its_parents_weights():
    class Sum(ProportionalFair):
        def value(self, efficiency, weights):
            return (weights * efficiency).sum(-1)

    assert_allclose(Sum().reference_weights(np.array([1.0, 4.0]), np.ones(2), None), 1, 1e-5)


def test_the_basis_may_be_stated_as_knowledge():
    class Old(cfenv.Receiver):
        knowledge = "samples"

    assert Old().is_sampled


@pytest.mark.parametrize("parent", ["lsfd-mr", "lsfd-lmmse", "centralized"])
def test_autograd_gives_what_the_closed_form_does(parent):
    kind = type(find(cfenv.Receiver, parent))

    class Same(kind):
        name = f"same-as-{parent}"
        supports = frozenset({"gradient", "torch", "clusters", "line_of_sight"})

        def spectral_efficiency(self, *given):
            return super().spectral_efficiency(*given)

    network = with_features(some_network(), 1)
    precoders = some_precoders(network)
    own, ours = problem_for(network, Same()), problem_for(network, parent)
    for found, expected in zip(own.gradient(precoders), ours.gradient(precoders), strict=True):
        assert_allclose(found, expected, 1e-6, 1e-9)
    in_torch = differentiable.spectral_efficiency([own], torch.tensor(precoders[None]))
    assert_allclose(in_torch[0], ours.spectral_efficiency(precoders))
    assert cfenv.load_task(receiver=Same()).reference_policy == "gradient"


def test_gradient_tries_autograd_on_a_receiver_without_claims():
    env = gym.make(ENV, config="small", receiver=Halved()).unwrapped
    action = cfenv.load_policy("gradient", env)(env.reset(seed=0)[0])
    assert env.score(action) > 1.01 * env.score(0 * action)
    with pytest.raises(cfenv.UnsupportedTask, match="does not support gradients"):
        cfenv.load_policy(
            "gradient", gym.make(ENV, config="small", receiver=strongest_ap.StrongestAp())
        )
