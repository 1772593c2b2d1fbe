"""What `help` shows of a settings class: its fields and methods, and none of pydantic's."""

import inspect
import textwrap
from typing import TYPE_CHECKING, Any

import pydantic

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(pydantic.BaseModel)

_INHERITED = frozenset(dir(pydantic.BaseModel))


class Documented(ModelMetaclass):
    """Lists a class's fields in its docstring, from the docstrings under them."""

    def __init__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> None:
        super().__init__(name, bases, namespace)
        fields: dict[str, Any] = cls.model_fields  # type: ignore[attr-defined]
        lines = [
            textwrap.fill(
                f"{name}: {field.description}",
                88,
                initial_indent=" " * 4,
                subsequent_indent=" " * 8,
                break_on_hyphens=False,
            )
            for name, field in fields.items()
            if field.description
        ]
        if lines:
            cls.__doc__ = "\n".join([inspect.cleandoc(cls.__doc__ or ""), "", "Args:", *lines])
        cls.__signature__ = inspect.Signature(
            [_parameter(name, field) for name, field in fields.items()]
        )

    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if name not in _INHERITED and name[0] != "_"]


def _parameter(name: str, field: Any) -> inspect.Parameter:
    default = (
        inspect.Parameter.empty
        if field.is_required()
        else field.get_default(call_default_factory=True)
    )
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
