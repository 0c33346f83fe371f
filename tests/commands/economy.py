"""One small model for the tests of `method_of_moments`, restricted priors and `identification`."""

import json
import shutil
import warnings

import qbjax as qb
from tests.problems import DATA

FOLDER = DATA / "moments"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
ECONOMY = (FOLDER / "economy.inc").read_text()


def write(folder, statements, model=ECONOMY):
    """The model followed by these statements, with its data beside it."""
    shutil.copy(FOLDER / "series.csv", folder)
    (folder / "m.mod").write_text(model + statements)
    return folder / "m.mod"


def run(path, **options):
    """The results of the file's commands, whose notes and statuses say all that it warns of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qb.QbjaxWarning)
        return qb.run_mod(path, progress=False, **options).commands
