"""What a policy gets to see of a suite's networks before it is scored on them."""

import gymnasium as gym
import numpy as np
import pytest

import cfenv
from cfenv.benchmark import load_suite, summarize
from cfenv.channels.cities import load_pool
from cfenv.leaderboard import write_leaderboard
from tests.support import ENV, ROOT, some_network


@pytest.fixture
def cities(tmp_path):
    (tmp_path / "cities.toml").write_text(
        "split = 'quick'\n[tasks.city]\ndrops = 12\nfields = {scenes = ['munich', 'san-francisco']}"
    )
    return tmp_path / "cities.toml"


def fitting_a_normaliser(seen):
    def factory(env):
        for source in (env, gym.make(ENV, config=env.unwrapped.task)):
            for _ in range(4):
                source.reset()
                seen.append(source.unwrapped.problem.network)
        scale = env.reset()[0]["gain"].std()
        return lambda observation: np.full(env.action_space.shape, 0.01 * scale)

    return factory


def city_of(network):
    for city in ("etoile", "florence", "munich", "san-francisco"):
        if {*map(tuple, network.ue_positions)} <= {
            *map(tuple, load_pool(city).ue_positions[:, :2])
        }:
            return city


def test_a_factorys_environment_shows_the_training_cities(cities):
    cfenv.evaluate(fitting_a_normaliser(seen := []), suite=cities, progress=False)
    assert set(map(city_of, seen)) == {"etoile", "florence"}


def test_a_factorys_environment_shows_none_of_a_folders_networks(tmp_path):
    networks = [some_network(seed) for seed in range(3)]
    for index, network in enumerate(networks):
        cfenv.save_network(network, tmp_path / f"{index}.npz")
    (result,) = cfenv.evaluate(fitting_a_normaliser(seen := []), suite=tmp_path, progress=False)
    assert (len(seen), result.tasks["lsfd-mr"].failures) == (16, [])
    assert not any(np.allclose(a.gains, b.gains, rtol=0.01) for a in seen for b in networks)


def test_a_policy_cannot_mistake_the_factorys_last_drop_for_its_own():
    def factory(env):
        env.reset()
        precoders = 0.5 * env.unwrapped.problem.network.no_precoding()
        return lambda observation: env.unwrapped.encode(precoders)

    tasks = {"mine": cfenv.load_task("small", power_range=(0.1, 0.2))}
    with pytest.warns(UserWarning, match="failed on 50 of 50.*pass network="):
        cfenv.evaluate(factory, tasks=tasks, progress=False)


def test_training_in_a_test_city_gets_a_caution(cities):
    def factory(env):
        policy = cfenv.load_policy("no-precoding", env)
        policy.trained_on = cfenv.load_task("city", scenes=("munich", "etoile"))
        return policy

    with pytest.warns(UserWarning, match="was trained on munich, so"):
        cfenv.evaluate(factory, suite=cities, progress=False)


def test_each_city_has_a_score_of_its_own(cities, tmp_path):
    (result,) = cfenv.evaluate("eigenbeam", suite=cities, out=tmp_path, progress=False)
    scores, part = result.tasks["city"], load_suite(cities).tasks["city"]
    places = np.array([city_of(part.drop(i).start()[0].networks[0]) for i in range(12)])
    by_place = summarize(scores).by_place
    for city in ("munich", "san-francisco"):
        own, reference = (
            np.array(s)[places == city] for s in (scores.runs[0].scores, scores.reference)
        )
        assert by_place[city].value == pytest.approx(100 * own.sum() / reference.sum())
    assert "% in munich" in write_leaderboard(tmp_path)[0].task_table("city").headings

    (path,) = tmp_path.glob("*.json")
    path.write_text(path.read_text().replace('"munich": [', '"etoile": ['))
    assert "not stated to be in munich" in cfenv.benchmark.examine(path, all_drops=True).faults[0]


def test_validation_plays_other_drops_and_no_test_city():
    test, validation = (
        cfenv.benchmark.load_suite("city-v1", split=s) for s in (None, "validation")
    )
    assert validation.fingerprint != test.fingerprint
    assert validation.fingerprint == cfenv.benchmark.load_suite(validation.source).fingerprint
    places = {validation.tasks["city"].drop(index).place for index in range(12)}
    assert len(places) == 2
    assert places.isdisjoint(test.tasks["city"].task.scenes)


def test_validation_on_a_users_networks_spares_the_held_out_ones(tmp_path):
    networks = [cfenv.Scenario(num_aps=3, num_ues=2).draw(seed) for seed in range(8)]
    cfenv.save_networks(networks, tmp_path / "mine.npz")
    options = {"suite": tmp_path / "mine.npz", "progress": False}
    (whole,) = cfenv.evaluate("no-precoding", **options)
    with pytest.raises(ValueError, match="set held_out"):
        cfenv.evaluate("no-precoding", split="validation", **options)
    (some,) = cfenv.evaluate(
        "no-precoding", split="validation", held_out=0.5, out=tmp_path / "out", **options
    )
    assert set(some.tasks["lsfd-mr"].reference) <= set(whole.tasks["lsfd-mr"].reference[:4])
    assert cfenv.benchmark.verify(*(tmp_path / "out").glob("*.json")) == []


@pytest.mark.parametrize("split", ["validation", "private", "quick", "test"])
def test_only_the_test_split_plays_held_out_networks_and_each_plays_a_network_once(split, tmp_path):
    networks = [some_network(seed) for seed in range(12)]
    cfenv.save_networks(networks, tmp_path / "mine.npz")
    (tmp_path / "suite.toml").write_text(
        f"split = '{split}'\n[tasks.lsfd-mr]\nnetworks = 'mine.npz'\nfields = {{held_out = 0.25}}"
    )
    (result,) = cfenv.evaluate("no-precoding", suite=tmp_path / "suite.toml", progress=False)
    played = networks[9:] if split == "test" else networks[8:9]
    expected = [cfenv.make_problem(each).objective(each.no_precoding()) for each in played]
    np.testing.assert_allclose(sorted(result.tasks["lsfd-mr"].no_precoding), sorted(expected), 1e-5)


def test_validation_in_a_test_city_is_refused(cities):
    cities.write_text(cities.read_text().replace("quick", "validation"))
    with pytest.raises(ValueError, match="never plays a test city"):
        cfenv.evaluate("no-precoding", suite=cities, progress=False)
    with pytest.raises(ValueError, match="never plays a test city"):
        cfenv.sweep("no-precoding", task="city", over={"scenes": [["munich"], ["etoile"]]})


def test_a_users_networks_are_split_three_ways_by_default(tmp_path):
    networks, path = [some_network(seed) for seed in range(20)], tmp_path / "mine.npz"
    cfenv.save_networks(networks, path)
    values = [cfenv.make_problem(each).objective(each.no_precoding()) for each in networks]

    def places(scores):
        return {int(abs(np.subtract(values, score)).argmin()) for score in scores}

    def trained_on(**options):
        envs = gym.make_vec(ENV, 400, networks=path, **options)
        envs.reset(seed=0)
        return places(envs.step(np.zeros(envs.action_space.shape))[1])

    def scored_on(**options):
        (result,) = cfenv.evaluate("no-precoding", suite=path, progress=False, **options)
        return places(result.tasks["lsfd-mr"].no_precoding), result.tasks["lsfd-mr"].drops_label

    assert trained_on() == set(range(14))
    assert scored_on(split="validation") == ({14, 15}, "2 validation drops")
    assert scored_on() == ({16, 17, 18, 19}, "4 test drops")
    assert scored_on(held_out=0) == (trained_on(held_out=0), "20 unsplit drops")
    task = cfenv.load_task(networks=path)
    swept = cfenv.sweep("no-precoding", task=task, over={"objective": ["sum"]}, progress=False)
    assert places(swept.scores[0]) == {14, 15}


def test_each_file_of_gains_has_its_own_fading(tmp_path):
    shapes = []
    for folder, rng in (("a", np.random.default_rng(0)), ("b", np.random.default_rng(1))):
        (tmp_path / folder).mkdir()
        gains = rng.uniform(1, 9, (4, 3))
        for index in range(3):
            np.savez(tmp_path / folder / f"{index}.npz", gains=gains)
        task = cfenv.load_task(
            networks=tmp_path / folder, reading={"gain_unit": "linear", "axes": "MK"}
        )
        shapes += [n.correlation[0, 0, 0, 1] / n.gains[0, 0] for n in task.own_networks()]
    assert len(set(np.round(shapes, 6))) == 6


def test_the_test_drops_are_played_only_when_asked(tmp_path):
    (tmp_path / "bare.toml").write_text("[tasks.city]\ndrops = 2")
    training, test = "etoile and florence", "munich and san-francisco"
    options = {"drops": 2, "progress": False}
    for task in ("city", cfenv.load_task("city")):
        for split, label in (
            ({}, f"2 validation drops in {training}"),
            ({"split": "test"}, f"2 test drops in {test}"),
        ):
            swept = cfenv.sweep("eigenbeam", task=task, over={"num_ues": [10]}, **options | split)
            traced = cfenv.convergence("eigenbeam", task=task, **options | split)
            (result,) = cfenv.evaluate("eigenbeam", suite=tmp_path / "bare.toml", **split)
            assert all(label in str(each) for each in (swept, traced, result))
            assert swept.scores[0] == pytest.approx(result.tasks["city"].runs[0].scores)
            assert [row["value"] for row in traced.rows] == pytest.approx(swept.scores[0], 1e-5)
    published = cfenv.benchmark.load_result(ROOT / "leaderboard" / "eigenbeam.city-v1.json")
    assert swept.scores[0] == pytest.approx(published.tasks["city"].runs[0].scores[:2], 1e-5)
