"""What was released stays: every public name, parameter, default, field and flag."""

import argparse
import dataclasses
import enum
import inspect
import json

import pytest

import aoii_jax as aoii
from aoii_jax._cli.arguments import parser
from tests.helpers import DATA


def parameters(function):
    """Each parameter as its position, if it has one, and its default."""
    found = {}
    for k, p in enumerate(inspect.signature(function).parameters.values()):
        place = k if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.name
        found[p.name] = f"{place}, {'required' if p.default is p.empty else repr(p.default)}"
    return found


def members(cls):
    if issubclass(cls, enum.Enum):
        return {item.name: item.value for item in cls}
    if issubclass(cls, BaseException):
        return {base.__name__: "base" for base in cls.__mro__[1:]}
    found = {}
    for name in dir(cls):
        if not name.startswith("_") and not hasattr(tuple, name):
            member = getattr(cls, name)
            found[name] = parameters(member) if inspect.isfunction(member) else "attribute"
    if dataclasses.is_dataclass(cls):
        found |= {field.name: "attribute" for field in dataclasses.fields(cls)}
    return found | {"()": parameters(cls)}


def flags(command):
    found = {}
    for action in command._actions:
        about = {"takes": str(action.nargs), "default": repr(action.default)}
        about["choices"] = dict.fromkeys(action.choices or (), True)
        about["need"] = "required" if action.required else "optional"
        found |= dict.fromkeys(action.option_strings or [action.dest], about)
    return found


def surface():
    found = {}
    for module in (aoii, aoii.examples, aoii.plots):
        for name in module.__all__:
            item = getattr(module, name)
            describe = members if inspect.isclass(item) else parameters
            found[f"{module.__name__}.{name}"] = describe(item)
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return found | {f"aoii {name}": flags(sub) for name, sub in commands.choices.items()}


def follows_device(path, new):
    """The default limit on memory is still 2e9 on a CPU."""
    return bool({"memory_limit", "--memory-limit"} & set(path)) and str(new).endswith("None")


def check_kept(old, new, path):
    if not isinstance(old, dict):
        relaxed = (old, new) == ("required", "optional") or follows_device(path, new)
        assert new == old or relaxed, path
        return
    for name, part in old.items():
        assert name in new, (*path, name)
        check_kept(part, new[name], (*path, name))
    for name in new.keys() - old.keys():
        needed = new[name].get("need") if isinstance(new[name], dict) else new[name]
        assert not str(needed).endswith("required"), (*path, name)


def test_the_released_surface_is_kept():
    check_kept(json.loads((DATA / "surface_0.1.json").read_text()), surface(), ())


@pytest.mark.parametrize(
    "new", [{}, {"a": "1, 2"}, {"a": "0, 3"}, {"a": "0, 2", "b": "1, required"}], ids=str
)
def test_a_break_is_noticed(new):
    with pytest.raises(AssertionError):
        check_kept({"a": "0, 2"}, new, ())
