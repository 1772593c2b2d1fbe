"""`local-net`: trained centrally on the team's reward, and played by each UE alone."""

from typing import Any

import numpy as np
import torch

import cfenv
from cfenv import differentiable
from cfenv.envs.team import by_ue
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.simple.one_ue import OwnView, SimpleUe, own_action
from cfenv.support.arrays import Array
from cfenv.support.validation import Count, Positive, Share
from cfenv.traffic import TrafficTask
from cfenv_baselines import local

from ..local import network
from ..local.critic import Critic, Slot
from ..local.policy import local_net
from ..scheduler.parameters import LinearMaps
from .learner import Learner, TorchLearner, TrainingConfig, precoders_only
from .soap import Soap

# The score for giving up, times this, is the log odds of silence while the agents explore.
_DECISIVENESS = 5.0


class LocalConfig(TrainingConfig):
    """A step is one episode on each of `num_envs` new drops.

    The last five settings are for traffic, where the agents learn after every `rollout_slots`.
    """

    num_envs: Count
    width: Count
    layers: Count
    rollout_slots: Count = 4
    noise: Positive = 0.15
    discount: Share = 0.9
    td_lambda: Share = 0.5
    critic_width: Count = 32


class LocalLearner(TorchLearner):
    """On one-step tasks it climbs the reward's gradient. On traffic it is an actor-critic.

    There, each agent is credited with the difference that its own action makes. Each slot is also
    scored as if that agent alone had erred to the other side, or had stayed silent, and a critic
    that sees the whole network values the frames that would be left.
    """

    config_type, model_kind = LocalConfig, "local"

    def __init__(self, task: cfenv.Task, config: LocalConfig) -> None:
        super().__init__(task, config)
        self._seen = task.replace(observation=SimpleUe.observation)
        self._form, self._rule = SimpleUe(self._seen), local.constants_for(task)
        self._envs = CellFreeVectorEnv(config.num_envs, self._seen, "Disabled", config.threads)
        self.architecture = config.model_dump(include={"width", "layers"})
        self.architecture |= {"terms": len(self._form.terms), "rule": self._rule.tolist()}
        self.model = LinearMaps(network.weight_shapes(**self.architecture))
        self._critic = Critic(config.critic_width)
        self._optimizer = Soap([*self.model.parameters(), *self._critic.parameters()])

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        if isinstance(task, TrafficTask):
            return precoders_only(task).with_standard_interface()
        task.parts.receiver.require("gradient")
        return Learner.training_task(task)

    def policy(self, task: cfenv.Task) -> tuple[cfenv.Policy, cfenv.Task]:
        seen = task.with_standard_interface().replace(observation=SimpleUe.observation)
        weights = {name: tensor.numpy() for name, tensor in self.model.state_dict().items()}
        return local_net(weights, self.architecture["rule"], seen), seen

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"critic": self._critic.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._critic.load_state_dict(state["critic"])

    def train_round(self, index: int) -> int:
        rng, count = np.random.default_rng(self.round_seed(index)), self.config.num_envs
        self._critic.rewards_used = 0
        for step in range(self.config.steps_per_round):
            self._optimizer.param_groups[0]["lr"] = self.learning_rate(index, step)
            observations = self._envs.reset(seed=rng.integers(2**62, size=count).tolist())[0]
            if self._form.has_frames:
                self._learn_from_episodes(observations, rng)
            else:
                self._descend(self._loss_of_one_step(self._view(observations)))
        played = self.config.steps_per_round * count * self.task.episode_length
        return played + self._critic.rewards_used

    def _view(self, observations: Any) -> OwnView:
        return self._form.read(by_ue(observations, self._seen, batched=True))

    def _scores(self, view: OwnView) -> torch.Tensor:
        rule = torch.from_numpy(local.scores_of(self._rule, view.observation))
        weights = dict(self.model.named_parameters())
        return rule + network.corrections(weights, torch.from_numpy(view.observation))

    def _descend(self, loss: torch.Tensor) -> None:
        self._optimizer.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0).isfinite():
            self._optimizer.step()

    def _loss_of_one_step(self, view: OwnView) -> torch.Tensor:
        tensors: Any = (torch.from_numpy(each.copy()) for each in view)
        shapes = local.shapes_of(OwnView(*tensors), self._scores(view))
        amplitudes = torch.from_numpy(np.sqrt(self._envs.episodes.networks.max_power))
        problems = self._envs.problems
        stages = problems[0].goal.smooth_stages()
        smooth = [problem.aiming_at(stages[min(1, len(stages) - 1)]) for problem in problems]
        values = differentiable.compiled_objective(smooth, shapes * amplitudes[..., None, None])
        return -(values.mean() + 1e-6).log()

    def _learn_from_episodes(self, observations: Any, rng: np.random.Generator) -> None:
        self._critic.survey(self._envs.episodes)
        losses, slots = [], list[Slot]()
        for slot in range(1, self.task.episode_length + 1):
            loss, actions = self._explore(self._view(observations), rng)
            slots.append(self._critic.after(np.arange(len(actions)), actions))
            observations = self._envs.step(actions)[0]
            losses.append(loss)
            is_last = slot == self.task.episode_length
            if is_last or len(losses) == self.config.rollout_slots:
                error = self._critic.loss(slots, self.config.discount, self.config.td_lambda)
                self._descend(torch.stack(losses).mean() + error)
                losses, slots = [], slots[-1:]

    def _explore(self, view: OwnView, rng: np.random.Generator) -> tuple[torch.Tensor, Array]:
        """A loss whose gradient is the policy gradient of this slot, and the actions to play."""
        scores = self._scores(view)
        means, silence = scores[..., :3], torch.sigmoid(_DECISIVENESS * scores[..., 3])
        noise = rng.standard_normal(means.shape)
        tried = means.numpy(force=True) + self.config.noise * np.stack([noise, -noise])
        up, down = view.action_for(local.shapes_of(view, tried))
        silent = view.action_for(0 * view.directions)
        is_silent = rng.random(silence.shape) < silence.numpy(force=True)
        played = np.where(is_silent[..., None], silent, up)

        # Each agent that has a frame takes each of its three actions, against the others' own.
        rows, ues = self._envs.episodes.memory.size.nonzero()
        if not len(rows):
            return 0 * scores.sum(), own_action(self._seen, played)
        variants = np.tile(played[rows], (3, 1, 1, 1))
        variants[:, np.arange(len(rows)), ues] = np.stack([up, down, silent])[:, rows, ues]
        slot = self._critic.after(
            np.tile(rows, 3), own_action(self._seen, np.vstack(list(variants)))
        )
        if_up, if_down, if_silent = self._critic.worth(slot).reshape(3, -1)

        quiet, means = silence[rows, ues], means[rows, ues]
        slope = (if_up - if_down) / (2 * self.config.noise)
        moved = (means * torch.from_numpy(noise[rows, ues])).sum(-1)
        gain = quiet * (if_silent - (if_up + if_down) / 2) + (1 - quiet.detach()) * slope * moved
        return -gain.sum() / len(played), own_action(self._seen, played)
