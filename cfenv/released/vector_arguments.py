"""`gym.make_vec` once made a `SyncVectorEnv` of the simple ids. Its arguments still get one."""

import pkgutil
from functools import partial
from typing import Any

import gymnasium as gym

_OF_THE_SYNC_FORM = {"sync_wrappers", "sync_vector_kwargs", "max_episode_steps"}


class SyncArguments(dict[str, Any]):
    """An id's `kwargs`, which pass `wrappers` and `vector_kwargs` on to its vector entry point.

    `make_vec` looks these two up here before it refuses them. Should it cease to, its own error
    asks for a `vectorization_mode`.
    """

    _is_native = False

    def pop(self, key: str, default: Any = None, /) -> Any:
        value = super().pop(key, default)
        if key == "vectorization_mode":
            self._is_native = value is None
        elif self._is_native and key in ("wrappers", "vector_kwargs") and value:
            self[f"sync_{key}"] = value
            return type(value)()
        return value


def vector(name: str, native: str, num_envs: int = 1, **options: Any) -> object:
    """The `native` vector form of the id `name`, unless an option needs the sync form."""
    is_drawn = options.get("render_mode") not in (None, "rgb_array")
    if not is_drawn and not options.keys() & {*_OF_THE_SYNC_FORM, "disable_env_checker"}:
        return pkgutil.resolve_name(native)(num_envs, **options)
    own = [options.pop(f"sync_{key}", None) for key in ("vector_kwargs", "wrappers")]
    return gym.make_vec(name, num_envs, "sync", *own, **options)


uplink = partial(vector, "CellFreeUplinkSimple-v0", "cfenv.simple:SimpleUplinkVectorEnv")
traffic = partial(vector, "CellFreeTrafficSimple-v0", "cfenv.simple:SimpleTrafficVectorEnv")
