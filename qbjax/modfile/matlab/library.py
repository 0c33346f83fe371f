"""The table of all the functions of MATLAB's that are followed."""

from collections.abc import Callable
from typing import Any

from qbjax.modfile.matlab.arrays import ARRAYS
from qbjax.modfile.matlab.commands import COMMANDS
from qbjax.modfile.matlab.containers import CONTAINERS
from qbjax.modfile.matlab.loading import LOADING
from qbjax.modfile.matlab.machine import Builtin, Machine
from qbjax.modfile.matlab.numeric import MAY_BE_COMPLEX, NUMERIC, WHERE_NAN_IS_COMPLEX
from qbjax.modfile.matlab.solvers import SOLVERS
from qbjax.modfile.matlab.strings import STRINGS
from qbjax.modfile.matlab.values import Unknown, boxed, known, size_of, word_set

_FACTORISING = word_set("""
    chol cond det eig expm inv mldivide mpower mrdivide norm pinv rank svd
""")


def _pure(name: str, function: Callable[..., Any]) -> Builtin:
    """A function of its arguments alone, which gives one result or a tuple of them."""
    counts = "nargout" in (getattr(function, "__kwdefaults__", None) or {})

    def run(machine: Machine, nargout: int, *arguments: Any) -> list[Any]:
        chosen = WHERE_NAN_IS_COMPLEX.get(name, function) if machine.nan_for_complex else function
        if name not in ("deal", "struct", "setfield"):
            arguments = tuple(map(known, arguments))
        if name in NUMERIC:
            arguments = tuple(map(machine.guarded, arguments))
        if name not in ("size", "numel", "length", "isempty"):
            size = sum(size_of(x) for x in arguments if not isinstance(x, Unknown))
            machine.spend(size / (2 if name in _FACTORISING else 100 if name in NUMERIC else 10))
        result = chosen(*arguments, nargout=nargout) if counts else chosen(*arguments)
        results = [boxed(x) for x in (result if isinstance(result, tuple) else (result,))[: max(nargout, 1)]]
        machine.computed(results[0], guarded=name in NUMERIC)
        return [machine.real(results[0], arguments)] if name in MAY_BE_COMPLEX else results

    return Builtin(run)


LIBRARY: dict[str, Builtin] = {
    **{name: _pure(name, function) for name, function in (NUMERIC | ARRAYS | STRINGS | CONTAINERS).items()},
    **COMMANDS,
    **LOADING,
    **SOLVERS,
}
