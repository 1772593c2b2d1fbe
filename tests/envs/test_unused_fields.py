"""A field that would change nothing is refused, and every other field changes something."""

import gymnasium as gym
import numpy as np
import pytest

import cfenv
from tests.support import ENV

OTHER_VALUES = {
    "area_side": 400,
    "wrap_around": False,
    "height_difference": 30,
    "gain_at_1m_db": -30,
    "path_loss_exponent": 3,
    "shadowing_db": 4,
    "shadowing_ap_share": 0.1,
    "decorrelation_distance": 500,
    "noise_density_dbm": -170,
    "bandwidth": 1e6,
    "noise_figure_db": 3,
    "bases": "haar",
    "dominant_share": (0.5, 0.6),
    "max_power": 0.05,
    "weights": 2,
    "shadowing": "links",
    "angular_spread": 40,
    "rician": True,
    "rician_factor_db": 3,
    "rician_decay_db": 0.001,
    "scenes": ("florence",),
}
WORLDS = [
    {},
    {"fading": "kronecker", "shadowing": "links", "weight_range": (0.5, 1)},
    {"fading": "iid", "shadowing_db": 0, "power_range": (0.1, 0.2)},
    {"fading": "local-scattering", "rician": True},
    {"fading": "ray-traced"},
]


def rewards(task):
    problems = [task.problem(task.draw(seed)) for seed in range(3)]
    return [each.objective(each.network.no_precoding()) for each in problems]


@pytest.mark.parametrize("world", WORLDS, ids=str)
def test_a_field_is_refused_exactly_if_it_changes_nothing(world):
    base = cfenv.load_task("small", **world)
    for name in sorted(OTHER_VALUES.keys() - world):
        change = {name: OTHER_VALUES[name]}
        only_reshuffles = name == "shadowing" and base.cities
        if rewards(base.inheriting(**dict(base) | change)) != rewards(base) and not only_reshuffles:
            assert cfenv.load_task(base, **change) == base.replace(**change)
            continue
        for make in (
            cfenv.load_task,
            cfenv.Task.replace,
            lambda t, **c: gym.make(ENV, config=t, **c),
        ):
            with pytest.raises(ValueError, match=f"{name} is .* has no effect"):
                make(base, **change)
        with pytest.raises(ValueError, match=f"{name} is .* has no effect"):
            cfenv.Scenario(**world | change)


def test_files_sweeps_and_traffic_refuse_them_too(tmp_path):
    (tmp_path / "mine.toml").write_text("max_power = 0.1\npower_range = [0.1, 0.2]")
    np.savez(tmp_path / "gains.npz", gains_db=np.ones((4, 3)))
    for attempt in (
        lambda: cfenv.load_task(tmp_path / "mine.toml"),
        lambda: cfenv.load_task("deadlines", shaping_discount=0.9),
        lambda: cfenv.load_network(tmp_path / "gains.npz", axes="MK", path_loss_exponent=3),
        lambda: cfenv.sweep("iwmmse", task="city", over={"path_loss_exponent": [3, 4]}),
        lambda: cfenv.sweep("iwmmse", over={"samples": [8, 16]}),
    ):
        with pytest.raises(ValueError, match=r"has no effect|changes no score"):
            attempt()


def test_a_field_that_a_change_makes_idle_is_no_fault(tmp_path):
    task = cfenv.load_task("rician", fading="ray-traced")
    assert task.path_loss_exponent != cfenv.Task().path_loss_exponent
    (tmp_path / "task.toml").write_text(cfenv.support.configs.to_toml(task))
    assert cfenv.load_task(tmp_path / "task.toml").replace(num_aps=9) == task.replace(num_aps=9)
