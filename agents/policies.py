"""The shipped policies, and the loaders of checkpoints."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cfenv
from cfenv.envs.policies import FOR_A_SOLVER, STANDARD, Factory, Needs, declares
from cfenv.support.arrays import Env
from cfenv.support.plugins import needing_agents
from cfenv.tasks.task import task_of
from cfenv_baselines.traffic.slots import rule_needs

from .stored.cards import GENERAL, SHIPPED, read_card
from .stored.coverage import misfit, trained_value
from .stored.models import MODELS, policy_of, read_weights


@declares()
def general_policy(env: Env) -> cfenv.Policy:
    """One graph network for every size, receiver, objective and channel: one pass."""
    kind = _kind_of(task_of(env).model_dump(mode="json"))
    for path in sorted(set(SHIPPED.glob("general.*.0.safetensors")) - {GENERAL}):
        if _kind_of(read_card(path).task) == kind:
            return _shipped_policy(path.name.removesuffix(".0.safetensors"), env)
    return _with_seeds(sorted(SHIPPED.glob("general.all.*")), env)


def _kind_of(task: dict[str, Any]) -> list[Any]:
    """What a task must share with one that `general` was fine-tuned on, to get those weights."""
    names = "receiver", "objective", "knowledge", "joint_pilots", "decisions"
    return [task[name] for name in names]


def _weights_need(path: Path, task: cfenv.Task) -> Needs:
    card = read_card(path)
    if card.model == "scheduler":
        return rule_needs(task)
    return {"action": card.task.get("action", STANDARD), **MODELS[card.model].needs}


def _archive_needs(path: Path, task: cfenv.Task) -> Needs:
    with needing_agents(path.name):
        from .sb3_models.archive import archive_needs
    return archive_needs(path, task)


@declares(_weights_need)
def load_weights(path: Path, env: Env) -> Any:
    """The policy in a safetensors file from `cfenv train`."""
    task = task_of(env)
    card = read_card(path)
    if reason := misfit(card, task):
        raise cfenv.UnsupportedTask(f"{path.name} {reason}")
    policy: Any = policy_of(card.model, card.architecture, read_weights(path, card), task)
    trained_on = card.task.get("description") or "a task of the user's"
    note = card.training.note if card.model == "general" else f"trained on: {trained_on}"
    policy.training = card.training.replace(note=note)
    policy.trained_on = card.task | {"marks": card.network_marks}
    return policy


@declares(_archive_needs)
def load_sb3_archive(path: Path, env: Env) -> cfenv.Policy:
    """The policy in a Stable-Baselines3 .zip."""
    with needing_agents(path.name):
        from .sb3_models.archive import ArchivePolicy

    return ArchivePolicy(path, task_of(env)).playable()


def shipped_files(agent: str, task: cfenv.Task) -> list[Path]:
    """An agent's weights for the most similar task that it fits: one file for each seed."""
    cards = {path: read_card(path) for path in sorted(SHIPPED.glob(f"{agent}.*"))}
    fields = task.model_dump(mode="json", exclude={"description", *task.INTERFACE})
    distances = {
        path: sum(trained_value(card, name) != value for name, value in fields.items())
        for path, card in cards.items()
        if not misfit(card, task)
    }
    if not distances:
        covered = ", ".join(sorted({path.name.split(".")[1] for path in cards}))
        same_receiver = [card for card in cards.values() if card.task["receiver"] == task.receiver]
        reason = min(
            (misfit(card, task) for card in same_receiver or cards.values()),
            key=len,
            default="is missing",
        )
        raise cfenv.UnsupportedTask(
            f"{agent} ships weights for tasks like {covered} only, and the nearest {reason}: "
            f"train it with `cfenv train {agent}`"
        )
    # Weights that were made for such a task come before those that start from `general`.
    best = min(distances, key=lambda p: (cards[p].model == "unfolded-general", distances[p]))
    names = {name for path in distances for name in cards[path].task}
    values = {path: [trained_value(cards[path], name) for name in names] for path in distances}
    return [path for path in distances if values[path] == values[best]]


def _shipped_policy(agent: str, env: Env) -> cfenv.Policy:
    return _with_seeds(shipped_files(agent, task_of(env)), env)


def _with_seeds(paths: list[Path], env: Env) -> cfenv.Policy:
    first, *others = (load_weights(path, env) for path in paths)
    first.replicas = others
    return first


def _shipped(
    agent: str,
    about: str,
    needs: Needs | Callable[..., Needs] = FOR_A_SOLVER,
    version: int = 1,
    chooses: tuple[str, ...] = (),
) -> Factory:
    factory = declares(needs, version, chooses)(partial(_shipped_policy, agent))
    factory.__doc__ = about
    return factory


gnn_policy = _shipped(
    "gnn", "A graph network trained on the differentiable reward: one pass, any size."
)
model_net_policy = _shipped(
    "model-net",
    "A small network on top of a model-based policy, with weights for all channels.",
    MODELS["corrector"].needs,
)
pilot_net_policy = _shipped(
    "pilot-net",
    "A colouring, in which a small network says what it costs two UEs to share a pilot.",
    chooses=("pilots",),
)
power_net_policy = _shipped(
    "power-net",
    "A few rounds of a small graph network, each of which corrects the downlink's powers.",
)
unfolded_policy = _shipped(
    "unfolded", "gnn's or general's precoders, then three WMMSE updates with learned steps."
)
ppo_policy = _shipped(
    "ppo", "A graph network trained by PPO on rewards alone. For stock PPO, see `ppo-mlp`."
)
ppo_mlp_policy = _shipped(
    "ppo-mlp", "Stable-Baselines3's PPO with its stock policy and settings.", MODELS["mlp"].needs
)
sac_policy = _shipped("sac", "A graph network trained by SAC on the small task.")
scheduler_policy = _shipped(
    "scheduler",
    "A graph network that corrects `urgency`, trained by Stable-Baselines3's PPO.",
    rule_needs,
    version=2,
)
