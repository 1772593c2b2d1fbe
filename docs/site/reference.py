"""The API reference, as Markdown from the same docstrings that `help` shows."""

import inspect
import pkgutil
import re
from functools import cached_property
from typing import Any

_SECTION = re.compile(r"^(Args|Attributes|Returns):\n((?:    .*\n?)+)", re.MULTILINE)


def reference(name: str) -> str:
    """The section on a class, or on a module and all that it exports."""
    found = pkgutil.resolve_name(name)
    if not inspect.ismodule(found):
        return _entry(name, found, "##")
    exported = [(f"{name}.{key}", getattr(found, key)) for key in found.__all__]
    entries = [
        _entry(key, value, "###")
        for key, value in exported
        if inspect.isclass(value) or inspect.isfunction(value)
    ]
    return "\n\n".join([f"## `{name}`", _prose(found), *entries])


def _entry(name: str, value: Any, level: str) -> str:
    parts = [f"{level} `{name}`"]
    if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
        parts.append(f"```python\n{name.rpartition('.')[2]}({_arguments(value)})\n```")
    parts.append(_prose(value))
    for key in dir(value) if inspect.isclass(value) else ():
        member = inspect.getattr_static(value, key)
        member = getattr(member, "__func__", member)
        code = member.fget if isinstance(member, property) else member
        code = member.func if isinstance(member, cached_property) else code
        ours = inspect.isfunction(code) and code.__module__.startswith("cfenv")
        if ours and key[0] != "_" and code.__doc__:
            parts.append(_entry(f"{value.__name__}.{key}", member, "####"))
    return "\n\n".join(parts)


def _arguments(function: Any) -> str:
    """The signature without annotations: the text below it gives the shapes and units."""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(plain))[1:-1]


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
