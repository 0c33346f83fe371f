"""Each line of `snippets.txt` leaves a value `r`, which must be Octave's in its class, its size and its entries."""

import json

import numpy as np
import pytest

from qbjax.modfile.matlab import indexing, values
from tests.modfile.matlab import FOLDER, run

SNIPPETS = (FOLDER / "snippets.txt").read_text().splitlines()
ANSWERS = json.loads((FOLDER / "answers.json").read_text())


def check(value, answer, place="r"):
    kind, shape, entries = answer
    assert not isinstance(value, values.Unknown), f"{place}: {value.why}"
    assert list(values.shape_of(value)) == shape, place
    if kind == "cell":
        for k, (item, entry) in enumerate(zip(values.contents(value), entries, strict=True), 1):
            check(item, entry, f"{place}{{{k}}}")
    elif kind == "struct":
        assert indexing.fields_of(value) == tuple(entries), place
        for name, entry in entries.items():
            items = [record[name] for record in indexing.records_of(value).ravel("F")]
            check(values.cells(items, (1, -1)), entry, f"{place}.{name}")
    elif kind == "char":
        assert values.is_text(value), place
        assert "".join(values.characters(value).ravel("F")) == entries, place
    else:
        assert value.dtype == (bool if kind == "logical" else float), place
        np.testing.assert_allclose(value.ravel("F"), entries, rtol=1e-11, atol=1e-13, err_msg=place)


@pytest.mark.parametrize("number", range(len(SNIPPETS)))
def test_a_snippet_gives_what_octave_gives(number):
    check(run(SNIPPETS[number].replace("\\n", "\n"))["r"], ANSWERS[number])


def test_nothing_is_written():
    before = set(FOLDER.iterdir())
    run("x = 1; save kept x; csvwrite('kept.csv', x); f = fopen('kept.txt', 'w'); fprintf(f, 'x'); mkdir kept")
    assert set(FOLDER.iterdir()) == before
