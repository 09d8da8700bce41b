"""Test that each public function and class explains itself, with an example that runs."""

import doctest
import importlib
import inspect
import pathlib

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest

import lagjax
from tests.surface import MODULES, members

NAMES = {
    "jax": jax,
    "jnp": jnp,
    "lagjax": lagjax,
    "networkx": networkx,
    "np": np,
    "pathlib": pathlib,
}


def public():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                yield pytest.param(module, value, id=f"{module.__name__}.{name}")


def methods(value):
    attributes = (getattr(value, name, None) for name in members(value))
    return [each for each in attributes if inspect.isfunction(each) or inspect.ismethod(each)]


def arguments(value):
    try:
        names = inspect.signature(value).parameters
    except ValueError:
        return []
    return [name for name in names if name not in ("self", "args", "kwargs") and name[0] != "_"]


@pytest.mark.parametrize(("module", "value"), list(public()))
def test_it_names_its_arguments_and_its_examples_run(module, value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(value)
    assert ">>>" in text
    assert inspect.isclass(value) or "Returns:" in text or value is lagjax.write
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        assert [name for name in arguments(value) if name not in text] == []
    exported = {name: getattr(module, name) for name in module.__all__}
    for each in (value, *methods(value)):
        example = doctest.DocTestParser().get_doctest(
            inspect.getdoc(each) or "", {**exported, **NAMES}, each.__name__, None, 0
        )
        assert doctest.DocTestRunner().run(example).failed == 0
