"""Real processes, for tests of races, kills and full disks."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import qbjax as qb

_FIRST = """
import os, resource, signal, sys
from pathlib import Path
import qbjax as qb

def together():
    '''Wait until every process of the race is here.'''
    print("ready", flush=True)
    sys.stdin.readline()

def fill_disk(size):
    '''No file can grow past `size` bytes, or past the usual limit again if it is None. This needs no privilege.'''
    hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.setrlimit(resource.RLIMIT_FSIZE, (hard if size is None else size, hard))

def die(*_, **__):
    os.kill(os.getpid(), signal.SIGKILL)
"""


def start(folder, script, *arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(qb.__file__).parents[1]), "PYTHONDONTWRITEBYTECODE": "1"}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", _FIRST + script, *map(str, arguments)]
    return subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes)


def finish(folder, script, *arguments):
    """The exit status, the output and the errors."""
    with start(folder, script, *arguments) as child:
        output, errors = child.communicate()
    return child.returncode, output, errors


def race(folder, script, arguments, rounds):
    """Run `script` for each argument, and release all at once from each of its calls of `together`."""
    with contextlib.ExitStack() as stack:
        children = [stack.enter_context(start(folder, script, argument)) for argument in arguments]
        for child in children:
            stack.callback(child.kill)
        for _ in range(rounds):
            for child in children:
                assert "ready\n" in iter(child.stdout.readline, ""), child.stderr.read()
            for child in children:
                print(file=child.stdin, flush=True)
        for child in children:
            errors = child.communicate()[1]
            assert child.returncode == 0, errors
