"""Copies of a user's agent that share no memory, even if the agent is a function."""

import copy
import types
from functools import partial
from typing import Any, TypeVar

Agent = TypeVar("Agent")


def with_own_memory(agent: Agent) -> Agent:
    """`copy.deepcopy`, which also copies what functions keep in closures and global variables."""
    functions = [agent, *_functions_of(agent)]
    try:
        return _Copier([f.__globals__ for f in functions if hasattr(f, "__globals__")])(agent)
    except Exception as error:
        raise ValueError(
            f"predict has a memory, of which each UE needs a copy, but it cannot be copied "
            f"({error}): make it an object with `__call__` and `reset` that copy.deepcopy takes"
        ) from error


class _Copier:
    """Copies values, and the functions of the modules `scopes` with the variables that they use."""

    def __init__(self, scopes: list[dict[str, Any]]) -> None:
        self._scopes = {id(scope): dict(scope) for scope in scopes}
        self._memo: dict[int, Any] = {}

    def __call__(self, value: object) -> Any:
        if id(value) in self._memo or isinstance(value, types.ModuleType | type):
            return self._memo.get(id(value), value)
        if isinstance(value, types.BuiltinMethodType) and value.__self__ is not None:
            return getattr(self(value.__self__), value.__name__)  # Such as `memory.clear`.
        if isinstance(value, types.FunctionType):
            return self._function(value) if id(value.__globals__) in self._scopes else value
        for each in _functions_of(value):
            self._memo[id(each)] = self(each)  # deepcopy would take it for a constant.
        return copy.deepcopy(value, self._memo)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        scope, cells = self._scopes[id(function.__globals__)], function.__closure__ or ()
        own = tuple(self._memo.setdefault(id(cell), types.CellType()) for cell in cells)
        twin = self._memo[id(function)] = types.FunctionType(function.__code__, scope, closure=own)
        for cell, original in zip(own, cells, strict=True):
            cell.cell_contents = self(original.cell_contents)
        used = function.__globals__.keys() & _names_in(function.__code__)
        scope.update({name: self(function.__globals__[name]) for name in used})
        twin.__defaults__ = tuple(map(self, function.__defaults__ or ()))
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        vars(twin).update({name: self(value) for name, value in vars(function).items()})
        return twin


def _functions_of(value: object) -> list[Any]:
    """The functions that a value holds as attributes."""
    held = [getattr(value, "func", None) if isinstance(value, partial) else None]
    held += getattr(value, "__dict__", {}).values()
    return [each for each in held if isinstance(each, types.FunctionType | types.BuiltinMethodType)]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
