"""The quicker ways to the SE under other pilots or links, and the fast stream of samples."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cfenv
from cfenv.formulas import noise as readable
from cfenv.kernels import noise as compiled
from cfenv.receivers.sampling import FastSeed, Noise
from tests.support import (
    DEGENERATE,
    ENV,
    degenerate_network,
    networks,
    problem_for,
    seeds,
    some_network,
    some_precoders,
    with_features,
)


def check_against_the_formulas(network, seed, receiver="lsfd-mr", **options):
    rng, precoders = np.random.default_rng(seed), some_precoders(network, seed)
    pilots = np.tile(network.groups, (6, 1))
    for row in pilots[1:]:
        moved = rng.integers(network.num_ues, size=rng.integers(1, 4))
        row[moved] = rng.integers(network.num_pilots, size=len(moved))
    pilots[-1] = pilots[-2]
    problem, plain = (
        problem_for(network, receiver, backend=b, **options) for b in ("compiled", "numpy")
    )
    expected = [plain.with_choices(pilots=row).spectral_efficiency(precoders) for row in pilots]
    assert_allclose(problem.try_pilots(precoders, pilots), expected, 1e-7, 1e-10)
    for row, efficiency in zip(pilots, expected, strict=True):
        problem = problem.with_choices(pilots=row)  # Each builds on the estimates of the last.
        assert_allclose(problem.spectral_efficiency(precoders), efficiency, 1e-7, 1e-10)
    return problem, plain.with_choices(pilots=pilots[-1]), precoders


@given(networks, seeds, st.booleans(), st.booleans(), st.sampled_from([None, 5.0]))
def test_other_pilots(network, seed, clusters, line_of_sight, bits):
    network = with_features(network, seed, clusters, line_of_sight)
    check_against_the_formulas(network, seed, fronthaul_bits=bits)


@pytest.mark.parametrize("kind", DEGENERATE)
def test_other_pilots_on_a_degenerate_network(kind):
    check_against_the_formulas(degenerate_network(kind), 0)


@pytest.mark.parametrize("receiver", ["lsfd-lmmse", "centralized"])
def test_other_pilots_under_the_other_receivers(receiver):
    network = some_network(1, (3, 4, 2, 2), pilots=[0, 1, 0, 1])
    problem, precoders = problem_for(network, receiver), some_precoders(network)
    expected = problem.with_choices(pilots=[0, 0, 0, 1]).spectral_efficiency(precoders)
    assert_allclose(problem.try_pilots(precoders, [[0, 0, 0, 1]]), [expected])


def test_kept_estimates_give_the_gradient_in_the_pilot_precoders():
    network = some_network(2, (9, 5, 2, 2), pilots=[0, 1, 2, 0, 1])
    kept, precoders = problem_for(network, "lsfd-mr"), some_precoders(network)
    for pilots in ([2, 1, 0, 2, 0], [0, 0, 1, 0, 1]):
        kept = kept.with_choices(pilots=pilots)
        anew = cfenv.make_problem(kept.network)
        assert_allclose(kept.joint_gradient(precoders)[2], anew.joint_gradient(precoders)[2])


@pytest.mark.parametrize("pilots", [[0, 1, 0], [[0, 1]], [[0, 1, 2]], [[0, -1, 0]], [[0, 0.5, 0]]])
def test_bad_assignments_are_refused(pilots):
    problem = cfenv.make_problem(some_network(pilots=[0, 1, 0]))
    with pytest.raises(ValueError, match=r"pilots (has shape|holds).*: give"):
        problem.try_pilots(problem.network.no_precoding(), pilots)


@pytest.mark.parametrize("decisions", [("pilots",), ("serving",), ("serving", "pilots")])
@pytest.mark.parametrize(
    "fields", [{}, {"clusters": "user-centric", "rician": True}, {"joint_pilots": True}]
)
def test_a_step_with_discrete_choices_pays_what_the_formulas_do(decisions, fields):
    quick, plain = (
        gym.make_vec(
            ENV, 6, config="small", decisions=("precoders", *decisions), backend=b, **fields
        )
        for b in ("compiled", "numpy")
    )
    actions = np.random.default_rng(0).uniform(-1, 1, quick.action_space.shape)
    quick.reset(seed=0)
    for row, problem in enumerate(quick.problems):
        plain.envs[row].reset(options={"network": problem.network})
    (_, paid, *_, info), (_, expected, *_, own) = quick.step(actions), plain.step(actions)
    assert_allclose(paid, expected, 1e-9)
    for key in decisions:
        np.testing.assert_array_equal(info["final_info"][key], own["final_info"][key], strict=True)


@given(st.integers(0, 2**64 - 1))
def test_the_fast_streams_kernel(key):
    fast, plain = np.empty((2, 501), complex)
    compiled.fill_normal(fast, np.uint64(key))
    readable.fill_normal(plain, np.uint64(key))
    assert_allclose(fast, plain, 0, 1e-9)


def test_the_fast_stream_is_white_and_gaussian():
    network = cfenv.Scenario().draw(0)
    chunks = [list(Noise(network, 400, FastSeed(seed))) for seed in (0, 1)]
    first, second = (np.concatenate(each).ravel() for each in chunks)
    assert len(chunks[0]) > 1
    assert len(np.unique(first)) == len(first)
    for part in (first.real, first.imag):
        assert stats.kstest(np.sqrt(2) * part, "norm").pvalue > 0.01
    assert stats.kstest(abs(first) ** 2, "expon").pvalue > 0.01
    for other in (second, first.conj(), np.roll(first, 1), np.roll(first, 800)):
        assert abs(np.vdot(first, other)) < 4 * len(first) ** 0.5


def test_fast_samples_change_only_the_samples(few_drops):
    envs = [gym.make(ENV, config="small", receiver="lsfd-lmmse", fast_samples=f) for f in (0, 1)]
    network, zeros = envs[0].unwrapped.task.draw(0), np.zeros(16)
    rewards = [
        [env.reset(seed=s, options={"network": network}) and env.step(zeros)[1] for s in range(100)]
        for env in envs
    ]
    assert rewards[0][0] != rewards[1][0]
    assert stats.ks_2samp(*rewards).pvalue > 0.01
    problem = envs[1].unwrapped.problem
    assert [problem.objective(network.no_precoding()) for _ in range(3)] == pytest.approx(
        [rewards[1][-1]] * 3
    )
    tasks = [{"own": env.unwrapped.task} for env in envs]
    plain, fast = (cfenv.evaluate("no-precoding", tasks=each, progress=False)[0] for each in tasks)
    assert plain.suite_fingerprint == fast.suite_fingerprint
    np.testing.assert_array_equal(plain.tasks["own"].reference, fast.tasks["own"].reference)
