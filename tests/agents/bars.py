"""Bars for the shipped weights, which neither untrained ones nor the zero action may pass."""

import numpy as np
import torch

import cfenv
from cfenv_agents import policies
from cfenv_agents.stored import cards
from cfenv_agents.stored.models import MODELS, policy_of
from cfenv_agents.training.parameters import LinearMaps
from cfenv_agents.unfolded import UNTRAINED, UPDATES


def untrained(agent):
    def factory(env):
        task = env.unwrapped.task
        path = cards.GENERAL if agent == "general" else policies.shipped_files(agent, task)[0]
        card = cards.read_card(path)
        torch.manual_seed(0)
        weights = LinearMaps(MODELS[card.model].shapes(**card.architecture)).state_dict()
        weights = {name: each.numpy() for name, each in weights.items()}
        weights["coefficients"] = [UNTRAINED] * UPDATES
        return policy_of(card.model, card.architecture, weights, task)

    return factory


def assert_training_clears_the_bar(agent, task, least):
    options = {"suite": "custom", "tasks": task, "progress": False, "curves": False}
    shipped, blank = (r.tasks[task] for r in cfenv.evaluate(agent, untrained(agent), **options))
    bar = least / 100 * np.mean(shipped.reference)
    assert shipped.mean > bar > max(blank.mean, np.mean(shipped.no_precoding))
