"""The MATLAB functions that `external_function` declares, as operations in a model's equations."""

import dataclasses
import functools
import hashlib
import pickle
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qbjax.modfile.companions import MatlabFunction, Surroundings
from qbjax.modfile.matlab.library import LIBRARY
from qbjax.modfile.matlab.values import Handle, Unknown, attempt, boxed, numbers
from qbjax.modfile.options import Options, split_options
from qbjax.modfile.source import Line, Span


@dataclasses.dataclass(frozen=True)
class ExternalFunction:
    """A function file, or one of MATLAB's own functions. It is differentiated exactly, whatever the file provides."""

    name: str
    arity: int
    digest: str
    """Of the files that it reads, since a program of expressions is known by its steps as they print."""
    surroundings: Surroundings = dataclasses.field(repr=False, compare=False)
    line: Line = dataclasses.field(repr=False, compare=False)

    @classmethod
    def declared_by(cls, span: Span, folder: Path) -> "ExternalFunction":
        options = Options(split_options(span)[0])
        if not (name := options.text("name")).isidentifier():
            raise span.error("external_function needs the option name, with a function that is not in a package.")
        if MatlabFunction.find(name, folder) is None and name not in LIBRARY:
            raise span.error(f"Cannot find the function {name}. Put {name}.m beside the model.")
        surroundings = Surroundings.of([name], folder, span.line)
        digest = hashlib.sha256(pickle.dumps(surroundings.files)).hexdigest()
        return cls(name, options.whole("nargs", 1), digest, surroundings, span.line)

    def __call__(self, *arguments: Any) -> Any:
        """NumPy's arrays are taken entry by entry."""
        if any(isinstance(argument, jax.Array) for argument in arguments):
            return self._at(*arguments)
        # The columns of a numerical Jacobian share most of their arguments.
        return np.vectorize(functools.cache(self._at), [float])(*arguments)[()]

    def _at(self, *arguments: Any) -> Any:
        given = [boxed(argument) for argument in arguments]
        results = self.surroundings.run(lambda machine: machine.call(Handle(self.name), given, 1), self.line, {}).result
        if results is None:  # it stops with an error
            return np.float64(np.nan)
        if isinstance(value := attempt(lambda: numbers(results[0]), self.line), Unknown):
            raise value.refusal(f"the result of {self.name}")
        if value.size != 1:
            raise self.line.error(f"{self.name} must give one number, and gives {value.size}.")
        return value.reshape(())
