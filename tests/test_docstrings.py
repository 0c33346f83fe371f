"""`help()` is enough to call each public function and class, and its example runs."""

import doctest
import functools
import inspect
import re
import types

import matplotlib.pyplot as plt
import pytest

import qbjax as qb
from tests.test_release import NOT_MADE_BY_USERS, PARTS


def public(name, thing):
    if not isinstance(thing, types.ModuleType):
        return {name: thing}
    return {k: v for inner in thing.__all__ for k, v in public(f"{name}.{inner}", getattr(thing, inner)).items()}


PUBLIC = public("qb", qb) | {part.__name__: part for part in PARTS}


def undocumented_arguments(function, text):
    listed = {name for line in re.findall(r"^([\w*, ]+?)(?: :.*)?$", text, re.M) for name in re.findall(r"\w+", line)}
    names = {name for name in inspect.signature(function).parameters if name != "self" and name[0] != "_"}
    return names - listed if "Parameters\n----------" in text else names


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_its_parameters_its_result_and_an_example(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert "Examples\n--------\n" in text
    if not isinstance(thing, type):
        assert not undocumented_arguments(thing, text)
        assert "Returns\n-------" in text or inspect.signature(thing).return_annotation is None
    elif not issubclass(thing, Exception):
        if not inspect.isabstract(thing) and (thing is qb.Target or not issubclass(thing, NOT_MADE_BY_USERS)):
            assert not undocumented_arguments(thing.__init__, text)
        for inner, method in inspect.getmembers(thing, inspect.isfunction):
            if inner[0] != "_":
                assert inspect.getdoc(method), inner
                assert not undocumented_arguments(method, inspect.getdoc(method)), inner


@functools.cache
def failures(session):
    """A function and the class of its result often have the same example, which then runs once."""
    test = doctest.DocTest([doctest.Example(*pair) for pair in session], {}, "example", None, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(test)
    plt.close("all")
    return result.failed


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_its_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    sessions = [tuple((x.source, x.want, x.exc_msg) for x in test.examples) for test in found if test.examples]
    assert sessions
    assert not any(map(failures, sessions))
