"""`rand` and `randn` in a model's file. Its functions of the parameters have none, since each must be one function."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from qbjax.modfile.matlab.arrays import sizes_from
from qbjax.modfile.matlab.machine import Builtin, Machine
from qbjax.modfile.matlab.values import Lost, boxed


class RandomNumbers:
    """One stream. A file that sets the same seed twice gets the same numbers twice, as it would in MATLAB."""

    def __init__(self, seed: int) -> None:
        self._seed, self._generator = seed, np.random.default_rng(seed)

    @property
    def functions(self) -> dict[str, Builtin]:
        return {
            "rand": self._sampler(np.random.Generator.random),
            "randn": self._sampler(np.random.Generator.standard_normal),
            **dict.fromkeys(("rng", "set_dynare_seed"), Builtin(self._restart)),
        }

    def _restart(self, _: Machine, nargout: int, *settings: Any) -> list[Any]:
        if nargout:
            raise Lost("reads the state of the random numbers")
        self._generator = np.random.default_rng([self._seed, zlib.crc32(repr(settings).encode())])
        return []

    def _sampler(self, draw: Callable[..., Any]) -> Builtin:
        def run(machine: Machine, nargout: int, *sizes: Any) -> list[Any]:
            if sizes and isinstance(sizes[0], str):  # as in randn('state', 1)
                return self._restart(machine, nargout, *sizes)
            values = machine.computed(boxed(draw(self._generator, sizes_from(*sizes)[::-1]).T))
            notice = f"{machine.line}: these random numbers are not MATLAB's, so what depends on them differs."
            if notice not in machine.notices:
                machine.notices.append(notice)
            return [values]

        return Builtin(run)
