"""Named responses: formulas on the paths of a model's or a VAR's variables."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.expressions.formula import Formula, parse_formula
from qbjax.results.errors import InputError, check_names


@dataclasses.dataclass(frozen=True)
class NamedResponses:
    """Formulas by name. Each may use variables, parameters and earlier responses, in that order of priority."""

    variables: tuple[str, ...]
    formulas: tuple[tuple[str, Formula], ...]

    @classmethod
    def parse(
        cls, formulas: Mapping[str, str], variables: Sequence[str], parameters: Sequence[str] = ()
    ) -> "NamedResponses":
        if not isinstance(formulas, Mapping):
            raise InputError('responses must map names to formulas, such as {"output": "cumsum(growth)"}.')
        parsed: dict[str, Formula] = {}
        for name, text in formulas.items():
            parsed_text = parse_formula(f"`{text}`" if text in variables else text)
            check_names(parsed_text.names, [*variables, *parameters, *parsed], "name", f"the response {name!r}")
            if set(parsed_text.names) <= set(parameters):
                raise InputError(f"The response {name!r} = {text!r} uses no variable. Write it in terms of one.")
            parsed_text.check_constants(set(parameters) - set(variables))
            parsed[name] = parsed_text
        return cls(tuple(variables), tuple(parsed.items()))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.formulas)

    def memories(self, of_variables: Mapping[str, int]) -> dict[str, int]:
        """How many periods each response reaches back."""
        known = dict(of_variables)
        for name, formula in self.formulas:
            known[name] = max(known.get(name, 0), formula.memory(known))
        return {name: known[name] for name in self.names}

    def narrowed(self, names: Sequence[str]) -> "NamedResponses":
        """With only the formulas and the variables that `names` need."""
        formulas = dict(self.formulas)
        kept, read = set(names) & formulas.keys(), set(names) - formulas.keys()
        for name, formula in reversed(self.formulas):
            if name in kept or (name in read and name not in self.variables):
                kept.add(name)
                read.update(formula.names)
        return NamedResponses(
            tuple(name for name in self.variables if name in read), tuple(x for x in self.formulas if x[0] in kept)
        )

    def evaluate(
        self,
        names: Sequence[str],
        paths: Float[Array, "horizon variable shock"],
        params: Mapping[str, Any],
        *,
        at_rest: bool = False,
    ) -> Float[Array, "horizon name shock"]:
        """The paths of `names`, which are responses or else plain variables. `at_rest` is as for a formula."""
        values = {**params, **dict(zip(self.variables, jnp.unstack(paths, axis=1), strict=True))}
        responses = {}
        for name, formula in self.formulas:
            responses[name] = formula(values, at_rest=at_rest)
            values.setdefault(name, responses[name])
        return jnp.stack([responses[name] if name in responses else values[name] for name in names], 1)
