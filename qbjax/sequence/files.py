"""Reads Jacobians from a file or a dict, and gives them a model's names and units."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qbjax.results.errors import InputError, check_names, suggest, warn
from qbjax.runtime.parameters import as_finite_scalars
from qbjax.sequence.jacobians import as_jacobians
from qbjax.sequence.naming import pair_up, splits_of
from qbjax.sequence.stored import PICKLED, Address, dense, flatten, read_variables
from qbjax.tables.suggestions import listing

Names = Sequence[str] | Mapping[str, str]


def read_jacobians(
    source: Any,
    *,
    outputs: Names | None = None,
    inputs: Names | None = None,
    scale: Mapping[str, float | str] | None = None,
) -> dict[str, dict[str, np.ndarray]]:
    """Read sequence-space Jacobians, and give them the names and the units of a model's variables.

    A matrix is named by its output and then its input, as `C_r` or `J_C_r`, or as the field `J.C.r` of a MATLAB
    structure. Its entry `[t, s]` is the response of the output in period t to the input in period s. Numbers, vectors
    and text beside the matrices are not read. Nothing is ever unpickled.

    Parameters
    ----------
    source : str, Path, dict or JacobianDict
        A `.npz` file, a MAT file up to version 7, a dict `{output: {input: matrix}}`, or a result of the library
        `sequence-jacobian`.
    outputs, inputs : sequence of str or dict of str to str, optional
        Those to read. A dict renames them, as `{name in the model: name in the source}`. The default is all. They are
        needed where a name such as `A_H_tau_l` can be split in several ways.
    scale : dict of str to float or str, optional
        For a variable of the model, the size of one of its units in the source's units. If the source is in levels,
        that is the steady state for a variable in logs, and a hundredth of it for one in percent. Text names a number
        in the source, such as `"C_ss"`. The default is one.

    Returns
    -------
    dict of str to dict of str to ndarray
        The matrices by output and input, for `Model.with_block`.

    Examples
    --------
    >>> import numpy as np
    >>> import qbjax as qb
    >>> np.savez("household.npz", J_C_Y=0.25 * np.eye(2), J_A_Y=0.75 * np.eye(2), C_ss=0.5)
    >>> jacobians = qb.read_jacobians("household.npz", outputs={"c": "C"}, inputs={"y": "Y"}, scale={"c": "C_ss"})
    >>> jacobians["c"]["y"].tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    variables, title = _variables(source)
    of_outputs, of_inputs = _renaming(outputs, "outputs"), _renaming(inputs, "inputs")
    wanted = [None if names is None else list(names.values()) for names in (of_outputs, of_inputs)]
    pairs = _find(variables, wanted[0], wanted[1], title)
    of_outputs = of_outputs or {output: output for output, _ in pairs}
    of_inputs = of_inputs or {name: name for _, name in pairs}
    chosen = {
        output: {
            name: _matrix(variables[address], f"In {title}, {'.'.join(address)}")
            for name, its_input in of_inputs.items()
            if (address := pairs.get((its_output, its_input)))
        }
        for output, its_output in of_outputs.items()
    }
    _check_sizes({address: variables[address] for address in pairs.values()}, title)
    absent = [
        f"{one}_{other}" for one in of_outputs.values() for other in of_inputs.values() if (one, other) not in pairs
    ]
    if absent and isinstance(source, str | os.PathLike):  # in a dict, that is the usual way to write a zero
        warn(
            f"{title} has no {listing(absent, 'or')}, so each such effect is taken to be zero. If that is right, save "
            "a matrix of zeros under that name, or read each output with its own inputs."
        )
    units = _units(scale, [*of_outputs, *of_inputs], variables, title)
    return {
        output: {name: np.asarray(matrix) * (units[name] / units[output]) for name, matrix in row.items()}
        for output, row in as_jacobians(chosen).items()
    }


def _variables(source: Any) -> tuple[dict[Address, Any], str]:
    if isinstance(source, str | os.PathLike):
        return read_variables(source), Path(source).name
    return dict(flatten(source if isinstance(source, Mapping) else as_jacobians(source))), "the dict of Jacobians"


def _renaming(names: Any, kind: str) -> dict[str, str] | None:
    if names is None:
        return None
    listed = [names] if isinstance(names, str) else names
    pairs = list(names.items()) if isinstance(names, Mapping) else []
    pairs += [(name, name) for name in listed] if isinstance(listed, list | tuple) else []
    if not pairs or not all(isinstance(name, str) and name for pair in pairs for name in pair):
        raise InputError(
            f"{kind} must be a list of names, or give the source's name for each of the model's, not {names!r}."
        )
    return {ours: theirs.replace(".", "_") for ours, theirs in pairs}


def _find(
    variables: Mapping[Address, Any], outputs: list[str] | None, inputs: list[str] | None, title: str
) -> dict[tuple[str, str], Address]:
    """What is asked for by both its names must be a Jacobian. Otherwise only square matrices are taken."""
    square = [address for address, value in variables.items() if _flaw(value) is None]
    pairs = pair_up(variables if outputs and inputs else square, outputs, inputs, title)
    others = {
        address: _flaw(value) or "has no output and input in its name"
        for address, value in variables.items()
        if address not in pairs.values() and not _is_plain(value)
    }
    for side, (kind, names) in enumerate([("output", outputs), ("input", inputs)]):
        missing = [name for name in names or () if all(pair[side] != name for pair in pairs)]
        if missing and (pairs or not (outputs and inputs)):
            raise InputError(f"{title} has no Jacobian with the {kind} {missing[0]!r}. {_contents(square, others)}")
    if not pairs:
        asked = f" of {listing(outputs, 'or')} with respect to {listing(inputs, 'or')}" if outputs and inputs else ""
        raise InputError(f"{title} has no Jacobian{asked}. {_contents(square, others)}")
    for address, flaw in others.items():
        if not (outputs or inputs) or (address not in square and splits_of(address, outputs, inputs)):
            warn(f"In {title}, {'.'.join(address)} {flaw}, so it is left out. Name the outputs and inputs to read.")
    return pairs


def _contents(square: Sequence[Address], others: Mapping[Address, str]) -> str:
    if square:
        held = f"Its square matrices are {listing(['.'.join(address) for address in square], 'and')}."
    else:
        held = next((f"Its {'.'.join(x)} {flaw}." for x, flaw in others.items()), "It holds no matrices.")
    return f"{held} Each Jacobian must be a matrix of its own, named by its output and then its input, as in C_r."


def _is_plain(value: Any) -> bool:
    """Whether it is a number, a vector or text, such as a steady state or a grid."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "US" or (value.dtype.kind not in "OV" and sum(n > 1 for n in value.shape) < 2)
    return value is None or np.isscalar(value)


def _flaw(value: Any) -> str | None:
    """Why this cannot be a Jacobian."""
    if value is PICKLED:
        return "is a pickled object, which could run code if it were read"
    if hasattr(value, "matrix"):  # sequence-jacobian's shifts and identities fit any number of periods
        return None
    try:
        array = value if hasattr(value, "dtype") else np.asarray(value)
    except ValueError:
        return "has rows of different lengths"
    if array.dtype.kind not in "biufc":
        return "holds cells, structures or text in place of numbers"
    if len(array.shape) != 2 or not array.shape[0] == array.shape[1] > 1:
        return f"has shape {array.shape} and is not a square matrix"
    return None


def _matrix(value: Any, title: str) -> Any:
    if (flaw := _flaw(value)) is not None:
        raise InputError(f"{title} {flaw}. Save it as numbers, with a row and a column for each period.")
    if hasattr(value, "matrix"):
        return value
    matrix = np.asarray(dense(value, title))
    if matrix.dtype.kind == "c" or not np.isfinite(matrix).all():
        raise InputError(f"{title} has entries that are complex or not finite. Check the code that computed it.")
    return matrix.astype(float)


def _check_sizes(matrices: Mapping[Address, Any], title: str) -> None:
    sizes = {np.shape(value)[0]: ".".join(address) for address, value in matrices.items() if np.shape(value)}
    if len(sizes) > 1:
        found = ", ".join(f"{name} has {size}" for size, name in sizes.items())
        raise InputError(
            f"The matrices of {title} differ in their number of periods: {found}. If some are not Jacobians, name the "
            "outputs and inputs to read."
        )


def _units(scale: Any, names: Sequence[str], variables: Mapping[Address, Any], title: str) -> dict[str, float]:
    if not isinstance(scale := {} if scale is None else scale, Mapping):
        raise InputError(f"scale must give a number for each of the model's variables that needs one, not {scale!r}.")
    check_names(scale, names, "variable", "scale")
    numbers = {
        ".".join(address): np.asarray(value).item()
        for address, value in variables.items()
        if _is_plain(value) and np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
    }
    units = dict.fromkeys(names, 1.0)
    for name, unit in scale.items():
        if isinstance(unit, str) and unit not in numbers:
            raise InputError(
                f"The scale of {name} is {unit!r}, and {title} has no such number. {suggest(unit, numbers)}"
            )
        value = numbers[unit] if isinstance(unit, str) else unit
        units[name] = float(as_finite_scalars({name: value}, "scale of")[name])
        if not units[name]:
            raise InputError(f"The scale of {name} is zero. Leave a variable whose steady state is zero in levels.")
    return units
