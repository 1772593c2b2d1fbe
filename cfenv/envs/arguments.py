"""RLlib gives an environment all its arguments as one dict."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def takes_a_dict(constructor: Constructor) -> Constructor:
    """Let a dict in the place of the first argument stand for keyword arguments."""

    @wraps(constructor)
    def unpacking(self: object, *given: Any, **named: Any) -> None:
        if len(given) == 1 and isinstance(given[0], Mapping):
            return constructor(self, **given[0], **named)
        return constructor(self, *given, **named)

    return cast(Constructor, unpacking)
