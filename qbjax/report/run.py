"""A set of estimated models, as it is saved."""

import dataclasses
import platform
from collections.abc import Mapping
from importlib import metadata

import pandas as pd

from qbjax import __version__
from qbjax.display import Result
from qbjax.errors import InputError
from qbjax.workflows.comparison import Comparison, rank
from qbjax.workflows.findings import Inference
from qbjax.workflows.fit import Fit

_LIBRARIES = ("jax", "jaxlib", "blackjax", "equinox", "numpyro", "optimistix", "numpy", "scipy")


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"qbjax": __version__, "python": platform.python_version(), **libraries}


class Run(Result):
    """Fits by name. `run["baseline"]` is one of them, and `failures` says why a model lacks a fit or its inference."""

    fits: dict[str, Fit]
    _: dataclasses.KW_ONLY
    title: str = "Model comparison"
    credit: str = ""
    seed: int | None = None
    failures: dict[str, str] = dataclasses.field(default_factory=dict)
    inference: dict[str, Inference] = dataclasses.field(default_factory=dict)
    """By model, from a study that has `[inference]`."""
    versions: dict[str, str] = dataclasses.field(default_factory=_versions)

    def __check_init__(self) -> None:
        fits = self.fits
        if not (
            isinstance(fits, Mapping)
            and fits
            and all(isinstance(k, str) and isinstance(v, Fit) for k, v in fits.items())
        ):
            raise InputError('A run needs results of estimate by name, such as {"baseline": fit}.')

    def __getitem__(self, name: str) -> Fit:
        return self.fits[name]

    @property
    def comparison(self) -> Comparison:
        """The ranking, with differences from the first model that has a QML."""
        usable = [name for name, fit in self.fits.items() if pd.notna(fit.evidence.log_qml)]
        return rank(self.fits, reference=(usable or list(self.fits))[0])

    def to_frame(self) -> pd.DataFrame:
        """The ranking. A model on another target or weights than the reference is left unranked, at the end."""
        comparison, alike = self.comparison, self._alike
        if len(alike) == len(self.fits):
            return comparison.to_frame()
        ranked, every = rank(alike, reference=comparison.reference).to_frame(), comparison.to_frame()
        return pd.concat([ranked, every.drop(ranked.index)[["log_qml", "se", "method", "status"]]])

    @property
    def _alike(self) -> dict[str, Fit]:
        """The models whose QML is on the scale of the reference's."""
        scale = self.fits[self.comparison.reference].evidence._scale
        return {name: fit for name, fit in self.fits.items() if fit.evidence._scale == scale}

    def _heading(self) -> str:
        return self.title

    def _remarks(self) -> list[str]:
        return [*self.comparison.notes, *(self._failure(name) for name in self.failures)]

    def _failure(self, name: str) -> str:
        lack = "has no classical inference" if name in self.fits else "was not estimated"
        return f"{name} {lack}. {self.failures[name]}"
