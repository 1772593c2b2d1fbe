"""`differentiable.draw`: new problems and their observations, drawn as the environments do."""

import numpy as np
import torch

from cfenv.differentiable.batch import Drops, ProblemBatch, scoring_device
from cfenv.differentiable.compiled import on_threads
from cfenv.envs.form import episode_bytes
from cfenv.envs.tensors import Device
from cfenv.support import meter
from cfenv.support.validation import UnsupportedTask, check_memory, whole_number
from cfenv.tasks.observer import Observer
from cfenv.tasks.playing import Episodes
from cfenv.tasks.task import Config, load_task


def draw(
    config: Config,
    count: int,
    *,
    generator: torch.Generator | None = None,
    device: Device | None = None,
    dtype: torch.dtype = torch.complex64,
    compiled: bool = False,
    **changes: object,
) -> ProblemBatch:
    """Draw new problems and their observations, and put them on a device.

    They are drawn on the host, by the environments' own code but not from their seeds. `reward`
    on the result reads no value back to the host, unless the task makes a discrete choice or it
    is `compiled`. So there an action with NaN earns NaN, and no error.

    Args:
        config: the name or TOML file of a task with one step, or the task.
        count: B, the number of drops.
        generator: gives all random numbers; torch's global one by default.
        device: where the tensors live; by default the generator's device, or else torch's default.
        dtype: the precision of the batch's `max_power` and `weights`.
        compiled: score with the kernels, which is several times quicker on a CPU. `reward` then has
            a first derivative only, unless the task has `decisions`.
        **changes: fields of `cfenv.Task` that differ from the task's, such as `observation`.

    Returns:
        A batch that `reward` and the other functions here take, with its `observation`. Its `to`
        moves it to another device, and a `DataLoader` with `batch_size=None` passes it on whole.
    """
    task, count = load_task(config, **changes), whole_number("count", count, 1)
    if not isinstance(compiled, bool):
        raise ValueError(f"compiled is {compiled!r}: give True or False")
    if not task.dynamics.is_still or task.episode_length > 1:
        field = "episode_length" if task.dynamics.is_still else "dynamics"
        raise UnsupportedTask(
            f"{task.stated(field)}, but draw needs episode_length=1 and still "
            "dynamics: use a vector environment and its problems"
        )
    if not isinstance(generator, torch.Generator | None):
        raise ValueError(f"generator is {generator!r}: give torch.Generator(device).manual_seed(0)")
    device = scoring_device(getattr(generator, "device", None) if device is None else device)
    if compiled and device.type != "cpu":
        raise ValueError(f"device is {device}, but compiled is for a CPU: give device='cpu'")
    check_memory(f"a batch of {count} problems", count * episode_bytes(task), "use fewer")
    episodes, observer = Episodes(task, count), Observer(task)
    entries, source = observer.allocate(count), getattr(generator, "device", "cpu")
    try:
        seeds = torch.randint(2**62, (count,), generator=generator, device=source).tolist()
    except RuntimeError as error:
        raise ValueError(f"no seeds could be drawn ({error}): call draw outside vmap") from None

    meter.note_form(f"drawn {task.observation}")
    seeds = list(map(meter.own_seed, seeds))

    def work(rows: slice) -> None:
        episodes.reset(np.arange(count)[rows], list(map(np.random.default_rng, seeds[rows])))
        observer.write({key: out[rows] for key, out in entries.items()}, episodes, rows)

    on_threads(work, count)
    return ProblemBatch(Drops(episodes), dtype, device, observer.present(entries), compiled)
