"""The simple environments that have one agent, each with its vector form."""

from functools import cached_property, partial

import numpy as np
from gymnasium.vector import AutoresetMode

from cfenv.envs.batching import split
from cfenv.envs.methods import PolicySource, method_of
from cfenv.envs.policies import Policy, as_action
from cfenv.envs.single import CellFreeUplinkEnv, SingleEnv, takes_a_dict
from cfenv.envs.tensors import Device, speaks_torch
from cfenv.envs.vector import GymnasiumVector, VectorOfEpisodes
from cfenv.simple.forms import PilotsForm, SimpleForm, TrafficForm, UplinkForm
from cfenv.simple.pilots import SimplePilots
from cfenv.support.arrays import Array
from cfenv.support.validation import UnsupportedTask, check_shapes, whole_number
from cfenv.tasks.actions import choice_numbers
from cfenv.tasks.observer import Observer
from cfenv.tasks.task import Config


class SimpleEnv(SingleEnv):
    """An ordinary environment behind simple spaces."""

    form: SimpleForm

    @cached_property
    def ordinary(self) -> CellFreeUplinkEnv:
        """The ordinary environment underneath."""
        return CellFreeUplinkEnv.viewing(
            self.form.ordinary, self.render_mode and "rgb_array", self.row
        )

    def teacher(self, name: PolicySource) -> Policy:
        """A policy of the ordinary environment as one of this. `cfenv.load_policy` calls it."""
        return Teacher(name, self.ordinary, self.form)

    def _own_info(self, info: dict[str, Array]) -> dict[str, float]:
        return {key: float(values[0]) for key, values in info.items()}


class SimpleUplinkEnv(SimpleEnv):
    """`CellFreeUplink-v0` for stock agents: set how loudly each user sends in each direction.

    Each step shows a new random network. Its K users (UEs) are sorted from the highest spectral
    efficiency (SE) down, and each UE's N directions from the strongest down. The observation has,
    for each UE, the share of its channel in each direction and the log of its SE without precoding.
    The action has one amplitude for each UE and direction: −1 is silence, 0 is no precoding, and 1
    is full power. The reward is the gain over no precoding, in bit/s/Hz for each UE.

    Args:
        config: a task's name or TOML file.
        render_mode: "rgb_array" or "human".
        drops_per_episode: the steps after which an episode is truncated.
        **changes: fields of `cfenv.Task` that differ from the task's.
    """

    @takes_a_dict
    def __init__(
        self,
        config: Config = "lsfd-mr",
        render_mode: str | None = None,
        drops_per_episode: int = 256,
        **changes: object,
    ) -> None:
        form = UplinkForm(config, 1, render_mode is not None, drops_per_episode, changes)
        super().__init__(form, render_mode)


class SimpleTrafficEnv(SimpleEnv):
    """`CellFreeTraffic-v0` for stock agents: set a priority for each user's frame.

    The K users (UEs) are sorted from the easiest frame to the hardest. The observation says, for
    each, whether it has a frame, the rate that the frame needs, how much of it remains, the time
    to its deadline and the UE's own rate; then comes the time left in the episode. The action is
    one priority for each UE, from which I-WMMSE makes the precoders; zero is about the reference.
    Batteries add each UE's charge to the observation, and its power cap to the action.

    The reward pays for progress, takes it back if a frame misses its deadline, and is centred by a
    constant of the network. An episode's return ranks policies exactly as their goodput does.

    Args:
        config: "deadlines", "battery", "crowd", or a TOML file.
        render_mode: "rgb_array" or "human".
        **changes: fields of `cfenv.traffic.TrafficTask` that differ from the task's.
    """

    @takes_a_dict
    def __init__(
        self,
        config: Config = "deadlines",
        render_mode: str | None = None,
        **changes: object,
    ) -> None:
        super().__init__(TrafficForm(config, 1, changes), render_mode)


class SimplePilotsEnv(SimpleEnv):
    """Pilot assignment for stock agents: each step shows one user, and the action is its pilot.

    Users (UEs) on one of the P pilots spoil each other's channel estimates. An episode starts from
    the network's own pilots, and gives each of the K UEs one turn. For each pilot, the observation
    has the UE's overlap with all its other UEs and with those that have had their turn, their
    number, and whether the UE has it now. The last number is the share of the turns that are over.

    The reward is the change in the objective, in % of the reference's, at the reference's
    precoders. The benchmark solves for new precoders, which mostly adds a little.

    Args:
        config: a task whose `decisions` have "pilots", or its TOML file.
        render_mode: "rgb_array" or "human".
        **changes: fields of `cfenv.Task` that differ from the task's.
    """

    @takes_a_dict
    def __init__(
        self, config: Config = "pilot-choice", render_mode: str | None = None, **changes: object
    ) -> None:
        super().__init__(PilotsForm(config, 1, changes), render_mode)


class SimpleVectorEnv(VectorOfEpisodes):
    """Copies of a simple environment, stepped together on all cores."""

    _single = SimpleEnv

    def teacher(self, name: PolicySource) -> Policy:
        """A policy of the ordinary environment, from this one's observations to its actions."""
        return partial(self._taught, [env.teacher(name) for env in self.envs])

    @speaks_torch
    def _taught(self, teachers: list[Policy], observations: Array) -> Array:
        check_shapes({"observations": (observations, self.observation_space.shape or ())})
        pairs = zip(teachers, split(observations), strict=True)
        return np.array([teacher(observation) for teacher, observation in pairs])


class SimpleUplinkVectorEnv(SimpleVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreeUplinkSimple-v0`, which give what `SyncVectorEnv` gives.

    Args:
        autoreset_mode: an `AutoresetMode`, or its value such as "SameStep".
        num_threads: all available cores by default. Results do not depend on it.
        device: a torch device, on which it then takes and gives tensors.
        config, drops_per_episode, **changes: as for `SimpleUplinkEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "lsfd-mr",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        drops_per_episode: int = 256,
        *,
        device: Device | None = None,
        **changes: object,
    ) -> None:
        size = whole_number("num_envs", num_envs, 1)
        form = UplinkForm(config, size, render_mode is not None, drops_per_episode, changes)
        super().__init__(form, autoreset_mode, num_threads, render_mode, device)


class SimpleTrafficVectorEnv(SimpleVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreeTrafficSimple-v0`, which give what `SyncVectorEnv` gives.

    Args:
        autoreset_mode, num_threads, device: as for `SimpleUplinkVectorEnv`.
        config, **changes: as for `SimpleTrafficEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "deadlines",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        *,
        device: Device | None = None,
        **changes: object,
    ) -> None:
        size = whole_number("num_envs", num_envs, 1)
        form = TrafficForm(config, size, changes)
        super().__init__(form, autoreset_mode, num_threads, render_mode, device)


class SimplePilotsVectorEnv(SimpleVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreePilotsSimple-v0`, which give what `SyncVectorEnv` gives.

    Args:
        autoreset_mode, num_threads, device: as for `SimpleUplinkVectorEnv`.
        config, **changes: as for `SimplePilotsEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "pilot-choice",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        *,
        device: Device | None = None,
        **changes: object,
    ) -> None:
        size = whole_number("num_envs", num_envs, 1)
        form = PilotsForm(config, size, changes)
        super().__init__(form, autoreset_mode, num_threads, render_mode, device)


class Teacher:
    """Shows a policy the ordinary observation of one episode, and gives the nearest simple action.

    The simple observation says too little for it, so it can act only on the current one.
    """

    def __init__(self, name: PolicySource, ordinary: CellFreeUplinkEnv, simple: SimpleForm) -> None:
        if isinstance(simple.translator, SimplePilots):
            raise UnsupportedTask(
                f"{name} cannot teach here, as our policies choose all pilots at once: load it in "
                "the ordinary environment, or learn from `score`"
            )
        self._ordinary, self._simple, self._row = ordinary, simple, ordinary.row
        task = ordinary.task.model_copy(update={"observation": "full"})
        self._policy, env = method_of(name).player(task)
        self._decide, self._size = self._policy, task.action_size
        if vars(env.task).get("action") != vars(task).get("action"):
            if not hasattr(self._policy, "priorities"):
                raise UnsupportedTask(
                    f"{name} gives precoders, which the simple actions cannot say: choose a "
                    "teacher that sets priorities, such as 'urgency' or 'scheduler'"
                )
            self._decide = self._policy.priorities
        self._observer = Observer(env.task)

    def __call__(self, observation: Array) -> Array:
        self._ordinary.require_reset()
        episodes, view = self._simple.episodes, self._simple.view(self._row)
        if (
            np.shape(observation) != view.observation.shape
            or (observation != view.observation).any()
        ):
            raise ValueError(
                "observation is not the environment's current one, on which alone a teacher can "
                "act: give the last one from its reset or step, before any scaling"
            )
        if episodes.steps[self._row] == 0 and hasattr(self._policy, "reset"):
            self._policy.reset()
        answer = self._decide(self._observer.one(episodes, self._row))
        action = as_action(answer, self._size, task := episodes.task)
        return view.nearest(choice_numbers(task, action[None])[0][0])
