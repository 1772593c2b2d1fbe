import gymnasium as gym
import numpy as np
import pytest
import torch

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv, SimpleVecEnv

SIZES = {"num_aps": 4, "num_ues": 3}
SHORT = {"episode_length": 2, "deadline_range": (1, 2), "first_arrival_slots": 1}
FORMS = {
    "CellFreeUplink-v0": {},
    "CellFreeTraffic-v0": SHORT | {"observation": "flat"},
    "CellFreeDownlink-v0": {"num_pilots": 2},
    "CellFreeUplinkSimple-v0": {"drops_per_episode": 2},
    "CellFreeTrafficSimple-v0": SHORT,
    "CellFreePilotsSimple-v0": {"num_pilots": 2},
    "CellFreeUeSimple-v0": {},
}


def assert_all_same(found, expected, assert_same):
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        found, expected = tuple(found.values()), tuple(expected.values())
    if expected is None:
        assert found is None
    elif isinstance(expected, tuple) or expected.dtype == object:
        for pair in zip(found, expected, strict=True):
            assert_all_same(*pair, assert_same)
    else:
        assert_same(found, expected)


def test_every_vector_form_is_tried():
    assert set(FORMS) == {name for name in gym.registry if name.startswith("CellFree")}


@pytest.mark.parametrize("mode", ["SameStep", "NextStep"])
@pytest.mark.parametrize("name", FORMS)
def test_tensors_stand_where_arrays_do(name, mode, device, assert_same):
    options = {"autoreset_mode": mode, **SIZES, **FORMS[name]}
    plain, envs = (gym.make_vec(name, 6, device=each, **options) for each in (None, device))
    assert_all_same(envs.reset(seed=0), plain.reset(seed=0), assert_same)
    plain.action_space.seed(0)
    for _ in range(4):
        many = np.stack([plain.action_space.sample() for _ in range(2)], 1)
        tensors = torch.as_tensor(many, device=device)
        assert_same(envs.score(tensors), plain.score(many))
        assert_same(envs.score(actions=tensors[:, 0]), plain.score(many[:, 0]))
        assert_all_same(envs.step(tensors[:, 1]), plain.step(many[:, 1]), assert_same)


def test_it_takes_what_a_network_gives(device, assert_same):
    plain, envs = (gym.make_vec("CellFreeUplink-v0", 2, device=each) for each in (None, device))
    mask = np.array([True, True])
    plain.reset(seed=[1, 1], options={"reset_mask": mask})
    seeds, mask = torch.ones(2, dtype=int, device=device), torch.as_tensor(mask, device=device)
    envs.reset(seed=seeds, options={"reset_mask": mask})
    actions = torch.full((2, 160), 0.25, dtype=torch.bfloat16, device=device, requires_grad=True)
    assert_same(envs.step(actions)[1], plain.step(np.full((2, 160), 0.25))[1])


def test_a_relative_reward_is_a_tensor_too(device, assert_same):
    plain, envs = (
        cfenv.RelativeReward(gym.make_vec("CellFreeUplink-v0", 2, config="small", device=each))
        for each in (None, device)
    )
    assert_all_same(envs.reset(seed=0), plain.reset(seed=0), assert_same)
    actions = np.full((2, 16), 0.25, np.float32)
    found = envs.step(torch.as_tensor(actions, device=device))
    assert_all_same(found, plain.step(actions), assert_same)


def test_a_teacher_takes_and_gives_tensors():
    envs = gym.make_vec("CellFreeUplinkSimple-v0", 2, device="cpu")
    actions = cfenv.load_policy("iwmmse", envs)(envs.reset(seed=0)[0])
    assert isinstance(actions, torch.Tensor)
    assert envs.step(actions)[1].min() > 0


@pytest.mark.parametrize("wrong", ["gpu", "cuda:99", 1.5])
def test_a_device_that_is_not_there_is_refused(wrong):
    with pytest.raises(ValueError, match=f"device is {wrong!r} .*give one such as 'cpu'"):
        gym.make_vec("CellFreeUplink-v0", 2, device=wrong)


def test_stable_baselines3_takes_its_device_elsewhere():
    with pytest.raises(ValueError, match="give the device to the algorithm"):
        CellFreeVecEnv(2, device="cpu")
    with pytest.raises(ValueError, match="give the device to the algorithm"):
        SimpleVecEnv("CellFreeUeSimple-v0", 10, device="cpu")
