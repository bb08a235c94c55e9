"""Prints, as JSON, what the `amo` package on PYTHONPATH offers and what arguments it requires."""

import importlib
import inspect
import json
from collections.abc import Callable

offered: list[str] = []
required: dict[str, list[str]] = {}


def describe_function(path: str, function: Callable[..., object]) -> None:
    offered.append(f"{path} is {'async' if inspect.iscoroutinefunction(function) else 'plain'}")
    required[path] = []
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        offered.append(f"{path}({parameter.name})")
        if parameter.kind != parameter.KEYWORD_ONLY:
            offered.append(f"{path}({parameter.name} at {index})")
        if parameter.default is parameter.empty:
            required[path].append(parameter.name)


def describe(path: str, value: object) -> None:
    offered.append(path)
    if inspect.isfunction(value):
        describe_function(path, value)
    elif inspect.isclass(value):
        for base in value.__mro__:
            if issubclass(base, BaseException):
                offered.append(f"{path} is caught as {base.__name__}")
        for name, member in inspect.getmembers(value):
            if not name.startswith("_"):
                describe(f"{path}.{name}", member)


for module in map(importlib.import_module, ["amo", "amo.aio"]):
    for name in module.__all__:
        describe(f"{module.__name__}.{name}", getattr(module, name))
print(json.dumps({"offered": offered, "required": required}))
