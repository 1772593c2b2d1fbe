"""The API reference, as Markdown from the same docstrings that `help` shows.

In docs/api.md, a list's item that begins with a name becomes that name's whole entry.
"""

import ast
import contextlib
import importlib
import inspect
import re
import textwrap
import typing
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import pydantic

DIRECTIVE = re.compile(r"^- `(cfenv[\w.]*)\.(\w+)` .*$", re.MULTILINE)
PAGE = Path(__file__).resolve().parent.parent / "api.md"
_SECTION = re.compile(r"^(Args|Attributes|Returns):\n((?:    .*\n?)+)", re.MULTILINE)
_WIDTH = 80


def reference(module: str, key: str) -> str:
    """The section on one of a module's names."""
    return _entry(f"{module}.{key}", getattr(importlib.import_module(module), key)) + "\n"


@cache
def _pages() -> dict[Any, str]:
    """The link to each documented class or function."""
    return {
        getattr(importlib.import_module(module), key): f"[`{key}`](#{anchor})"
        for module, key in DIRECTIVE.findall(PAGE.read_text("utf-8"))
        for anchor in [f"{module}{key}".replace(".", "").lower()]
    }


def _entry(name: str, value: Any, level: str = "###") -> str:
    """What a class inherits from another documented class stands only under that one."""
    bases = value.__mro__[1:] if inspect.isclass(value) else ()
    base = next((each for each in bases if each in _pages()), None)
    known = getattr(base, "model_fields", {})
    parts = [f"{level} `{name}`"]
    if callable(value) and Exception not in bases:
        parts.append(f"```python\n{_signature(name.rpartition('.')[2], value, set(known))}\n```")
    lines = _prose(value).splitlines()
    inherited = tuple(f"- `{key}`" for key in known)
    parts.append("\n".join(line for line in lines if not line.startswith(inherited)))
    if base:
        parts.append(f"It also has all that {_pages()[base]} has.")
    for key in dir(value) if bases else ():
        member = inspect.getattr_static(value, key)
        member = getattr(member, "__func__", member)
        code = member.fget if isinstance(member, property) else member
        code = member.func if isinstance(member, cached_property) else code
        ours = inspect.isfunction(code) and code.__module__.startswith("cfenv")
        if ours and key[0] != "_" and code.__doc__ and not hasattr(base, key):
            if code is member:
                parts.append(_entry(f"{value.__name__}.{key}", member, "####"))
            else:
                parts += [f"#### `{value.__name__}.{key}: {_types(code)['return']}`", _prose(code)]
    return "\n\n".join(parts)


def _signature(name: str, function: Any, omitted: set[str]) -> str:
    types, arguments = _types(function), list[str]()
    for key, parameter in inspect.signature(function).parameters.items():
        if key in {"self", "cls", "misspelt", *omitted}:
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and not any(a[0] == "*" for a in arguments):
            arguments.append("*")
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        text += f": {types[key]}" if key in types else ""
        text += "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        arguments.append(text)
    result = "" if inspect.isclass(function) else f" -> {types['return']}"
    if len(line := f"{name}({', '.join(arguments)}){result}") <= _WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {each}," for each in arguments), f"){result}"])


def _types(value: Any) -> dict[str, str]:
    """The annotations as the source spells them, where an alias still has its name."""
    if inspect.isclass(value) and issubclass(value, pydantic.BaseModel):
        hints = {
            key: inspect.formatannotation(h) for key, h in typing.get_type_hints(value).items()
        }
        return {key: re.sub(r"\b(\w+\.)+(?=[A-Za-z])", "", text) for key, text in hints.items()}
    types: dict[str, str] = {}
    for owner in reversed(value.__mro__) if inspect.isclass(value) else [value]:
        with contextlib.suppress(TypeError, OSError):  # Built-in classes have no source.
            types |= _annotations(ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0])
    return types


def _annotations(node: ast.stmt) -> dict[str, str]:
    written: dict[str, ast.expr | None] = {}
    for part in node.body if isinstance(node, ast.ClassDef) else [node]:
        if isinstance(part, ast.AnnAssign):
            written[ast.unparse(part.target)] = part.annotation
        elif isinstance(part, ast.FunctionDef) and (part is node or part.name == "__init__"):
            arguments = (each for each in ast.walk(part.args) if isinstance(each, ast.arg))
            written |= {each.arg: each.annotation for each in arguments} | {"return": part.returns}
    return {
        key: str(each.value) if isinstance(each, ast.Constant) else ast.unparse(each)
        for key, each in written.items()
        if each is not None
    }


def _prose(value: Any) -> str:
    def section(found: re.Match[str]) -> str:
        body = re.sub(r"\n {8}", " ", found[2])
        if found[1] == "Returns":
            return f"**Returns:** {' '.join(body.split())}\n"
        items = re.sub(r"^    ([^:]+): ", r"- `\1`: ", body, flags=re.MULTILINE)
        return f"**{found[1]}:**\n\n{items}"

    text = _SECTION.sub(section, inspect.getdoc(value) or "")
    text = re.sub(r"^## (.*)", r"**\1**\n", text, flags=re.MULTILINE)
    return re.sub(r"^(>>> (?:.+\n?)+)", r"```pycon\n\1\n```", text, flags=re.MULTILINE)
