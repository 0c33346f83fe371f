"""`help()` is enough to call each public function and class, and its example runs."""

import doctest
import functools
import inspect
import re
import types

import matplotlib.pyplot as plt
import pytest

import qbjax as qb
from qbjax.results.display import Tabular
from tests import tex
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
def outcome(session):
    """Its failures, and the results that it names. A function and its result's class often share an example."""
    test = doctest.DocTest([doctest.Example(*pair) for pair in session], {}, "example", None, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(
        test, clear_globs=False
    )
    plt.close("all")
    return result.failed, [value for value in test.globs.values() if isinstance(value, Tabular)]


def sessions_of(name):
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    return [tuple((x.source, x.want, x.exc_msg) for x in test.examples) for test in found if test.examples]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_its_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sessions = sessions_of(name)
    assert sessions
    assert not any(outcome(session)[0] for session in sessions)


@pytest.mark.slow
def test_the_latex_of_every_kind_of_result_is_fit_for_a_paper(tmp_path, monkeypatch):
    """The results are those that the examples above have made already."""
    monkeypatch.chdir(tmp_path)
    kinds = {name: x for name, x in PUBLIC.items() if isinstance(x, type) and issubclass(x, Tabular)}
    results = [result for name in kinds for session in sessions_of(name) for result in outcome(session)[1]]
    results += tex.results_at_hand()
    assert [name for name, kind in kinds.items() if not any(isinstance(x, kind) for x in results)] == []
    tables = list(dict.fromkeys(result.to_latex() for result in results))
    assert [found for table in tables for found in tex.JARGON.findall(table)] == []
    assert tex.faults(tables, tmp_path) == []
