"""Reads how the shocks of local projections are found: as observed series, by an ordering, or by instruments."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from qbjax.empirical.identification.instrument import align, align_instruments
from qbjax.empirical.identification.schemes import External, Recursive, check_scheme, shock_variables
from qbjax.empirical.projections.estimator import Impulse
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.tracing import namespace


class ProjectedShocks(NamedTuple):
    kind: Literal["recursive", "observed", "external"]
    impulses: tuple[Impulse, ...]
    names: tuple[str, ...]
    """What messages call each column of `outside`."""
    outside: Any
    """The observed shocks or the instruments, in the periods of the data."""


def read_shocks(
    variables: tuple[str, ...], index: pd.Index, shocks: Any, scheme: Any, contemporaneous: Any
) -> ProjectedShocks:
    current = _current(variables, contemporaneous)
    if shocks is None:
        return _identified(variables, index, Recursive() if scheme is None else scheme, current)
    if not isinstance(shocks, Mapping | pd.DataFrame) or not len(shocks.keys()):
        raise InputError('shocks must map names to series, such as {"monetary": surprises}.')
    aligned = {str(name): align(series, index, f"shock {name!r}") for name, series in shocks.items()}
    impulses = tuple(Impulse(name, k, current) for k, name in enumerate(aligned))
    outside = namespace(aligned).stack(list(aligned.values()), 1).astype(float)
    return ProjectedShocks("observed", impulses, tuple(f"shock {name!r}" for name in aligned), outside)


def _current(variables: tuple[str, ...], names: Any) -> tuple[int, ...]:
    if not isinstance(names, Sequence | pd.Index | np.ndarray):
        raise InputError(f'contemporaneous must list variables, such as ["output", "prices"], not {names!r}.')
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    check_names(listed, variables, "variable", "contemporaneous")
    return tuple(k for k, name in enumerate(variables) if name in listed)


def _identified(variables: tuple[str, ...], index: pd.Index, scheme: Any, current: tuple[int, ...]) -> ProjectedShocks:
    if type(scheme) not in (Recursive, External):
        raise InputError(
            f"Local projections take qb.identification.Recursive or External, not {type(scheme).__name__}. Long-run "
            "restrictions need a VAR, as other schemes do. Use qb.VAR, or give an observed series with shocks=."
        )
    check_scheme(scheme, variables)
    own = {name: variables.index(variable) for name, variable in shock_variables(scheme, variables).items()}
    signs = {name: -1 if name in scheme.flip else 1 for name in own}
    if type(scheme) is Recursive:
        if current:
            raise InputError(
                "With a recursive ordering, the variables before the shock's own are its current controls. Reorder "
                "the columns, and leave out contemporaneous."
            )
        impulses = tuple(Impulse(name, k, tuple(range(k)), signs[name]) for name, k in own.items())
        return ProjectedShocks("recursive", impulses, (), np.zeros((len(index), 0)))
    if len(own) > 1:
        raise InputError(
            f"Local projections identify one shock by instruments, and this scheme has {len(own)}. Project on each "
            "shock with its own instruments, or use qb.VAR."
        )
    ((name, k),) = own.items()
    if k in current:
        raise InputError(f"{variables[k]!r} is the shock's own variable. Leave it out of contemporaneous.")
    names, outside = align_instruments(scheme.instrument, index)
    return ProjectedShocks("external", (Impulse(name, k, current, signs[name]),), names, outside.astype(float))
