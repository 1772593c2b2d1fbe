"""`reinforce`, which learns from rewards alone, and `backprop`, which has their gradients."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
import torch
from pydantic import Field

import cfenv
from cfenv.envs.team import by_ue
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.simple.one_ue import SimpleUe
from cfenv.support.arrays import Array, Observation, either
from cfenv.support.validation import Count, NonNegative, Positive
from cfenv.traffic import TrafficTask

from .. import directions
from ..link_net.policy import LinkForm
from .critic import Critic, Slot
from .learner import Checkpoint, GradientLearner, TrainingConfig, new_drops, one_step
from .soap import Soap

# In traffic, a critic of this width learns after so many slots, this many times as fast.
_CRITIC_WIDTH, _ROLLOUT_SLOTS, _CRITIC_FACTOR, _DISCOUNT, _TD_LAMBDA = 32, 4, 3, 0.9, 0.7
# Outside these scores the power hardly changes, so no reward would bring a score back.
_QUIETEST, _LOUDEST = -2.5, 0.3


class ReinforceConfig(TrainingConfig):
    """Each of `num_envs` drops gets `pairs` of opposite changes to its scores, of size `noise`.

    With `directions`, an action that holds only precoders comes from the network of that name. Each
    other comes from `link_net`, whose scores are the action's own numbers. Early on, `restraint`
    holds the scores near zero, so that what suits the weakest UEs does not spread to all.
    """

    width: Count
    layers: Count
    num_envs: Count
    pairs: Annotated[Count, Field(le=4096)]
    noise: Positive
    discrete_noise: Positive
    directions: bool = False
    restraint: NonNegative = 0.0


def _sets_only_precoders(task: cfenv.Task) -> bool:
    own = task.precoder_choice
    is_plain = not (task.choices or task.joint_pilots or task.receiver.sees_a_block)
    return is_plain and own is not None and own.has_usual_numbers


class ReinforceLearner(GradientLearner):
    """REINFORCE (Williams, 1992), whose baseline is the reward of the opposite change.

    In traffic a step is one slot, and a critic that learns from the same slots values the frames
    that each change would leave.
    """

    config_type = ReinforceConfig

    def __init__(self, task: cfenv.Task, config: ReinforceConfig) -> None:
        super().__init__(task, config)
        self._has_frames = isinstance(task, TrafficTask)
        uses_directions = self._has_frames or (config.directions and _sets_only_precoders(task))
        self._links = None if uses_directions else LinkForm(task)
        seen = self._links.task if self._links else task.replace(observation="full")
        self._envs = CellFreeVectorEnv(
            config.num_envs, seen, "Disabled", config.threads, fast_samples=True
        )
        self.model_kind = "links" if self._links else "directions"
        self.rewards_per_step = config.num_envs * (2 * config.pairs + 2 * self._has_frames)
        if self._links:
            sizes, self._spread = (
                self._links.architecture(),
                self._links.spreads(config.noise, config.discrete_noise),
            )
        else:
            self._form = SimpleUe(seen)
            sizes = {"terms": self._read(self._envs.reset(seed=0)[0]).nodes.shape[-1]}
        self.build(sizes | config.model_dump(include={"width", "layers"}))
        if self._has_frames:
            self._critic = Critic(_CRITIC_WIDTH, self.device)
            self._critics_optimizer = Soap(self._critic.parameters())

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        standard = task.with_standard_interface()
        is_traffic = isinstance(task, TrafficTask) and _sets_only_precoders(standard)
        return standard if is_traffic else one_step(task)

    @property
    def interface(self) -> dict[str, str]:
        return self.task.model_dump(include={"action"}) | super().interface

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        self.rewards += self.rewards_per_step
        if self._links:
            yield self._loss_of_links(self._links, rng)
            return
        if not turn % self.config.steps_per_round % self.task.episode_length:
            self._start(rng)
        seen = self._read(self._observations)
        scores = directions.scores(self.model.weights, self.tensors(seen))
        chosen, noise = either(scores).numpy(force=True), self._noise(scores.shape, rng)
        noise *= seen.is_active[..., None]
        tried = directions.actions(seen, chosen + self.config.noise * noise, self.task)
        if self._has_frames:
            rows = np.arange(noise.shape[1])
            slots = self._critic.after(np.tile(rows, len(noise)), np.vstack(list(tried)))
            rewards = self._critic.worth(slots).numpy(force=True).reshape(len(noise), -1)
            self._play(rows, directions.actions(seen, chosen, self.task))
        else:
            rewards = self._envs.score(tried.swapaxes(0, 1)).T
        left = 1 - turn / (self.config.rounds * self.config.steps_per_round)
        yield _restraint(either(scores), self.config.restraint * left**4) - _gain(
            either(scores), noise, rewards
        )

    def _start(self, rng: np.random.Generator) -> None:
        self._observations, self._slots = new_drops(self._envs, rng), list[Slot]()
        if self._has_frames:
            self._critic.survey(self._envs.episodes)

    def _read(self, observations: Observation) -> directions.Seen:
        return directions.read(by_ue(observations, self._envs.task, batched=True), self._form)

    def _noise(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Pairs of opposite changes, (2 · pairs, *shape)."""
        noise = rng.standard_normal((self.config.pairs, *shape), np.float32)
        return np.concatenate([noise, -noise])

    def _play(self, rows: Array, actions: Array) -> None:
        """Move the traffic on, and let the critic learn from it."""
        self._slots.append(self._critic.after(rows, actions))
        self._observations = self._envs.step(actions)[0]
        if len(self._slots) > _ROLLOUT_SLOTS:
            optimizer = self._critics_optimizer
            optimizer.param_groups[0]["lr"] = _CRITIC_FACTOR * self.optimizer.param_groups[0]["lr"]
            self.descend(self._critic.loss(self._slots, _DISCOUNT, _TD_LAMBDA), optimizer)
            self._slots = self._slots[-1:]

    def _loss_of_links(self, form: LinkForm, rng: np.random.Generator) -> torch.Tensor:
        seen = form.inputs(cfenv.unflatten(new_drops(self._envs, rng), form.task))
        actions = either(form.actions(self.model.weights, self.tensors(seen)))
        noise = self._noise(actions.shape, rng)
        tried = actions.numpy(force=True) + self._spread * noise
        # Past the bounds nothing changes, so no reward would bring an action back.
        outside = (actions.abs() - 1).relu().square().sum() / len(actions)
        return outside - _gain(actions, noise, self._envs.score(tried.swapaxes(0, 1)).T)

    def state_dict(self) -> Checkpoint:
        critic = (self._critic, self._critics_optimizer) if self._has_frames else ()
        return super().state_dict() | {"critic": [each.state_dict() for each in critic]}

    def load_state_dict(self, state: Checkpoint) -> None:
        super().load_state_dict(state)
        if self._has_frames:
            self._critic.load_state_dict(state["critic"][0])
            self._critics_optimizer.load_state_dict(state["critic"][1])


class BackpropLearner(ReinforceLearner):
    """The same network, on the reward's gradient. Traffic has none, so there it is `reinforce`."""

    def __init__(self, task: cfenv.Task, config: ReinforceConfig) -> None:
        super().__init__(task, config)
        if self._links:
            raise cfenv.UnsupportedTask(
                "backprop sets only precoders, from statistics: train reinforce"
            )
        task.receiver.require("gradient")
        if not self._has_frames:
            self.rewards_per_step = config.num_envs

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        if self._has_frames:
            yield from super().losses(turn, rng)
            return
        # Like `reinforce`, it takes two rewards on a drop for each of the `pairs`.
        if not turn % self.config.steps_per_round % (2 * self.config.pairs):
            self._seen = self.tensors(self._read(new_drops(self._envs, rng)))
        scores = directions.scores(self.model.weights, self._seen)
        amplitudes = self.tensors(np.sqrt(self._envs.episodes.networks.max_power))
        precoders = either(directions.shapes(self._seen, scores)) * amplitudes[..., None, None]
        yield _restraint(either(scores)) / 100 - self.log_reward(
            self._envs.problems, precoders=precoders
        )


def _gain(scores: torch.Tensor, noise: Array, rewards: Array) -> torch.Tensor:
    """A value whose gradient is the estimate from the `noise` and its `rewards`, (tries, B)."""
    up, down = np.split(rewards, 2)
    # Weak networks count nearly as much as strong ones.
    slopes = (up - down) / (abs(rewards).mean(0) + 0.3 * abs(rewards).mean() + 1e-12)
    slopes = (slopes / (slopes.std() + 1e-9)).astype(np.float32)
    direction = np.einsum("pb,pb...->b...", slopes, noise[: len(up)]) / slopes.size
    return (scores * torch.from_numpy(direction).to(scores.device)).sum()


def _restraint(scores: torch.Tensor, weight: float = 0.0) -> torch.Tensor:
    outside = scores[..., 0] - scores[..., 0].clamp(_QUIETEST, _LOUDEST)
    return (0.03 * outside.square().sum() + (1e-4 + weight) * scores.square().sum()) / len(scores)
