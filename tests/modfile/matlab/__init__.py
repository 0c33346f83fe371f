from qbjax.modfile.declarations import Declarations
from qbjax.modfile.ledger import Ledger
from qbjax.modfile.matlab.control import read_code
from qbjax.modfile.script import Script
from qbjax.modfile.source import Line
from qbjax.modfile.workspace import Workspace
from tests.problems import DATA

FOLDER = DATA / "matlab"


def run(code, folder=FOLDER):
    """The variables that some MATLAB leaves."""
    space = Workspace(Declarations(), {})
    lines = [Line("code.m", number, text) for number, text in enumerate(code.split("\n"), 1)]
    Script(space, folder, Ledger(), None).run_file(read_code(lines))
    return space.variables
