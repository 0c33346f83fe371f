"""Finds the output and the input of a Jacobian in its name, such as `J_C_r`, `J.C.r` or `A_H_tau_l`."""

import itertools
from collections.abc import Collection, Iterable
from typing import NamedTuple

from qbjax.results.errors import InputError
from qbjax.sequence.stored import Address
from qbjax.tables.suggestions import listing

_LABELS = {"j", "js", "jac", "jacs", "jacobian", "jacobians"}
"""First words that only say that a Jacobian follows."""


class NameParts(NamedTuple):
    prefix: str
    output: str
    input: str


def pair_up(
    addresses: Iterable[Address], outputs: Collection[str] | None, inputs: Collection[str] | None, source: str
) -> dict[tuple[str, str], Address]:
    """Which variable is the Jacobian of each output and input. None stands for any names."""
    found: dict[str, list[tuple[NameParts, Address]]] = {}
    for address in addresses:
        if len(splits := splits_of(address, outputs, inputs)) > 1:
            ways = " or ".join(f"of {one.output} with respect to {one.input}" for one in splits)
            remedy = "Rename it in the file." if outputs and inputs else "Name both the outputs and the inputs."
            raise InputError(f"In {source}, {'.'.join(address)} could be the Jacobian {ways}. {remedy}")
        for parts in splits:
            found.setdefault(parts.output, []).append((parts, address))
    pairs: dict[tuple[str, str], Address] = {}
    for output, candidates in found.items():
        prefixes = list(dict.fromkeys(parts.prefix for parts, _ in candidates))
        if len(prefixes) > 1 and (outputs is None or "" not in prefixes):
            full = [f"{prefix}_{output}".lstrip("_") for prefix in prefixes]
            raise InputError(
                f"{source} has several sets of Jacobians of {output}. Name the output as {listing(full, 'or')}."
            )
        for parts, address in candidates:
            if parts.prefix == min(prefixes) and (first := pairs.setdefault(parts[1:], address)) != address:
                raise InputError(
                    f"In {source}, both {'.'.join(first)} and {'.'.join(address)} are the Jacobian of {output} with "
                    f"respect to {parts.input}. Keep one of them."
                )
    return pairs


def splits_of(address: Address, outputs: Collection[str] | None, inputs: Collection[str] | None) -> list[NameParts]:
    """The ways to read a name that agree with the names given. The fields of a structure settle a tie."""
    words = "_".join(address).split("_")
    is_labelled = words[0].lower() in _LABELS and len(words) > 2
    fields = address[is_labelled and address[0] == words[0] :]
    by_fields = NameParts("_".join(address[:-2]), *address[-2:]) if len(fields) > 1 else None
    usual_prefix = by_fields.prefix if by_fields else words[0] * is_labelled
    splits = [
        parts
        for start, cut in itertools.combinations(range(len(words)), 2)
        for parts in [NameParts("_".join(words[:start]), "_".join(words[start:cut]), "_".join(words[cut:]))]
        if (parts.prefix == usual_prefix if outputs is None else parts.output in outputs)
        and (inputs is None or parts.input in inputs)
    ]
    if by_fields in splits:
        return [by_fields]
    return [parts for parts in splits if not parts.prefix] or splits
