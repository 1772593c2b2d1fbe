"""The trained scheduler as a policy. It runs in NumPy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.benchmark.records import TrainingBudget
from cfenv.support.arrays import Array
from cfenv.traffic import Traffic
from cfenv_baselines.traffic import urgency
from cfenv_baselines.traffic.slots import RulePolicy

from ..stored.cards import Card, read_maps
from .features import read_graph
from .network import SCORE_UNITS, corrections, hidden_states, weight_shapes


def read_weights(path: Path, card: Card) -> dict[str, Array]:
    """The parameters in a weights file, by name."""
    return read_maps(
        path, card, lambda width, layers, rule: weight_shapes(width, layers, len(rule[0]))
    )


class Scheduler(RulePolicy):  # type: ignore[misc]
    """Plays `urgency` under the constants `rule`, as the network of `weights` corrects it."""

    def __init__(
        self,
        weights: Mapping[str, Array],
        rule: list[list[float]],
        env: Any,
        training: TrainingBudget | None = None,
    ) -> None:
        super().__init__(env, self._priorities)
        self._weights, self._constants = weights, np.array(rule)
        # The benchmark reads these two: the budget, and the same policy from other seeds.
        self.training = training
        self.replicas: list[Scheduler] = []

    def _priorities(self, traffic: Traffic, entries: dict[str, Array]) -> Array:
        terms = urgency.terms_of(traffic, entries)[..., : self._constants.shape[1]]
        scores = terms @ self._constants.T
        states = hidden_states(self._weights, *read_graph(traffic, entries, terms, scores))
        return urgency.action_of(scores + SCORE_UNITS * corrections(self._weights, states), traffic)
