"""Every exported name documents its arguments, and the examples in docstrings run."""

import doctest
import enum
import inspect
import re

import pytest
from test_promises import INTERNAL, PACKAGES

EXPORTS = {f"{package.__name__}.{name}": getattr(package, name) for package in PACKAGES for name in package.__all__}
MEMBERS = {
    f"{name}.{key}": getattr(kind, key)
    for name, kind in EXPORTS.items()
    if inspect.isclass(kind)
    for key, member in vars(kind).items()
    if not key.startswith(("_", "test_", "model_")) and key not in INTERNAL
    if inspect.isfunction(member) or isinstance(member, property | classmethod)
}


def arguments_of(thing):
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Exception | enum.Enum)):
        return []
    if inspect.isclass(thing) and issubclass(thing, dict):
        return list(thing.__annotations__)
    return list(getattr(thing, "model_fields", ())) or [
        name for name in inspect.signature(thing).parameters if name != "self"
    ]


@pytest.mark.parametrize("name", [*EXPORTS, *MEMBERS])
def test_it_has_a_docstring_that_describes_each_argument(name):
    thing = (EXPORTS | MEMBERS)[name]
    described = re.findall(r"^ +\**(\w+)(?: \(.+\))?: \S", thing.__doc__, re.MULTILINE)
    assert [each for each in arguments_of(thing) if each not in described] == []


@pytest.mark.parametrize("name", [name for name, thing in EXPORTS.items() if ">>>" in (thing.__doc__ or "")])
def test_its_example_runs(name):
    example = doctest.DocTestParser().get_doctest(EXPORTS[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
