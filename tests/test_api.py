"""What is public stays: api.txt may gain lines, and a signature new optional arguments."""

import argparse
import ast
import dataclasses
import inspect
from pathlib import Path

import pytest
from helpers import ROOT

import einop
from einop._cli.arguments import parser


def signature(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def members(kind):
    """Its own, without what SciPy or Python gives it."""
    if dataclasses.is_dataclass(kind):
        yield from ((field.name, None) for field in dataclasses.fields(kind))
    for base in kind.__mro__:
        if base.__module__.startswith("einop"):
            yield from vars(base).items()


def described(name, value):
    if inspect.ismodule(value):
        for own in value.__all__:
            yield from described(f"{name}.{own}", getattr(value, own))
    elif inspect.isclass(value):
        is_made_by_users = "__init__" in vars(value) and not dataclasses.is_dataclass(value)
        yield name + (signature(value) if is_made_by_users else "")
        for own, member in members(value):
            if not own.startswith("_"):
                yield from described(f"{name}.{own}", member)
    else:
        yield name + (signature(value) if inspect.isfunction(value) else "")


def flags():
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        options = sorted(option for action in command._actions for option in action.option_strings)
        yield f"$ einop {name} {' '.join(options)}"


def public_api():
    return sorted({*described("einop", einop), *flags()})


def test_the_public_names_and_signatures_are_pinned():
    assert public_api() == Path(__file__).with_name("api.txt").read_text().splitlines()


def test_type_checkers_see_the_names_that_programs_do():
    tree = ast.parse((ROOT / "einop" / "__init__.py").read_text())
    exported = {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias)} - {None}
    assert exported == set(einop.__all__) <= set(dir(einop))


@pytest.mark.parametrize("name", einop.__all__)
def test_public_classes_show_no_private_path(name):
    value = getattr(einop, name)
    assert not inspect.isclass(value) or value.__module__ == "einop"
