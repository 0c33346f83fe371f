"""Translates between the names of a composite's parameters and each model's own names for them.

A shared parameter has a plain name. A private one is written `model.name`.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from qbjax.criteria.base import Criterion, fixed_values, parameters_read
from qbjax.results.errors import InputError, check_names, suggest

Shared = Literal["all"] | Sequence[str] | Mapping[str, Literal["all"] | Sequence[str] | Mapping[str, str]]

_FORM = 'shared must be "all", a list of names, or a dict such as {"slope": {"small": "kappa", "large": "kappa_p"}}.'


@dataclasses.dataclass(frozen=True)
class ParameterMap:
    models: tuple[str, ...]
    triples: tuple[tuple[str, str, str], ...]
    """A shared name, a model, and that model's own name for it."""
    listed: bool = True
    """Whether the user named the shared parameters one by one."""

    @classmethod
    def of(cls, criteria: Mapping[str, Criterion], shared: Shared) -> "ParameterMap":
        reads = {model: parameters_read(criterion) for model, criterion in criteria.items()}
        if everything := shared == "all":
            if unknown := [model for model, names in reads.items() if names is None]:
                raise InputError(
                    f'The parameters of {unknown[0]!r} cannot be found out, so list them in place of "all".'
                )
            shared = [
                name for model in reads for name in reads[model] or () if name not in fixed_values(criteria[model])
            ]
        if isinstance(shared, str) or not isinstance(shared, Mapping | Sequence):
            raise InputError(_FORM)
        triples: list[tuple[str, str, str]] = []
        for name, where in (shared if isinstance(shared, Mapping) else dict.fromkeys(shared, "all")).items():
            triples += [(name, model, own) for model, own in _models_sharing(name, where, criteria, reads).items()]
        result, taken = cls(tuple(criteria), tuple(triples), not everything), {}  # type: ignore[var-annotated]
        for name, model, own in triples:
            if taken.setdefault((model, own), name) != name:
                raise InputError(f"{own!r} of {model!r} is shared twice, as {taken[model, own]!r} and {name!r}.")
            if result.owner(name) is not None:
                raise InputError(f"The shared parameter {name!r} is named like a private one. Rename it.")
        return result

    @property
    def shared(self) -> dict[str, dict[str, str]]:
        result: dict[str, dict[str, str]] = {}
        for name, model, own in self.triples:
            result.setdefault(name, {})[model] = own
        return result

    def owner(self, name: str) -> str | None:
        """The model of a private parameter."""
        return max((model for model in self.models if name.startswith(f"{model}.")), key=len, default=None)

    def outer(self, model: str, own: str) -> str:
        """The composite's name for a model's parameter."""
        return next((name for name, *pair in self.triples if pair == [model, own]), f"{model}.{own}")

    def split(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        """For each model, those of `names` that it uses, with its own names for them."""
        by_model: dict[str, dict[str, str]] = {model: {} for model in self.models}
        shared = self.shared
        for name in names:
            if (model := self.owner(name)) is not None:
                by_model[model][name] = own = name[len(model) + 1 :]
                if (outer := self.outer(model, own)) != name:
                    raise InputError(f"{name!r} is the shared parameter {outer!r}. Use that name.")
            elif name not in shared:
                raise InputError(
                    f"The parameter {name!r} is not shared. Add it to shared, or name its model, as in "
                    f"'{self.models[0]}.{name.rpartition('.')[2]}'. {suggest(name, shared, choices='Those shared are')}"
                )
            for model, own in shared.get(name, {}).items():
                by_model[model][name] = own
        return by_model


def _models_sharing(
    name: Any, where: Any, criteria: Mapping[str, Criterion], reads: Mapping[str, Any]
) -> Mapping[str, str]:
    if not isinstance(name, str) or not (where == "all" or isinstance(where, Mapping | list | tuple)):
        raise InputError(_FORM)
    if where == "all":
        where = [
            m for m, one in criteria.items() if (reads[m] is None or name in reads[m]) and name not in fixed_values(one)
        ]
    sharing = where if isinstance(where, Mapping) else dict.fromkeys(where, name)
    check_names(sharing, criteria, "model", f"the shared parameter {name!r}")
    if not sharing:
        free = {own: None for model in reads for own in reads[model] or () if own not in fixed_values(criteria[model])}
        raise InputError(f"No model uses the shared parameter {name!r}, or all have it fixed. {suggest(name, free)}")
    for model, own in sharing.items():
        check_names([own], reads[model] or [own], "parameter", f"{model!r}, which shares it as {name!r}")
        if own in fixed_values(criteria[model]):
            raise InputError(f"{model!r} fixes {own!r}, so it cannot share it. Drop one of the two.")
    return sharing
