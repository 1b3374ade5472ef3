"""Defaults that can be told from the same value given on purpose."""

from typing import Any


class _Default:
    pass


def default(value: Any) -> Any:
    """It equals `value`, and prints as that in a signature."""
    return type("Default", (type(value), _Default), {})(value)


def is_given(value: Any) -> bool:
    return not isinstance(value, _Default)
