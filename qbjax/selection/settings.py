"""The names of the estimators of the QML, and their checked options."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, get_args

from qbjax.results.errors import InputError, check_count, check_names, check_number
from qbjax.runtime.memory import check_memory

Estimator = Literal[
    "auto",
    "laplace",
    "laplace-criterion",
    "geweke",
    "swz",
    "chib-jeliazkov",
    "chib-jeliazkov-estimated",
    "bridge",
    "smc",
    "quadrature",
]


@dataclasses.dataclass(frozen=True)
class Selection:
    """Checked settings of an estimate of the QML."""

    methods: tuple[Estimator, ...] = ("auto",)
    """The first gives the result, and the others run for comparison."""
    modified: bool = False
    renormalise: bool = False
    particles: int | None = None
    truncation: float = 0.9
    se: float | None = None
    """The Monte Carlo error that is wanted of the result."""

    @classmethod
    def of(cls, methods: Estimator | Sequence[Estimator], **options: Any) -> "Selection":
        listed: Any = methods if isinstance(methods, list | tuple) and methods else [methods]
        return cls(tuple(listed), **options)

    def __post_init__(self) -> None:
        check_names(self.methods, get_args(Estimator), "estimator of the QML")
        if "auto" in self.methods[1:]:
            raise InputError('In a list of estimators, "auto" must come first.')
        if self.particles is not None:
            check_count(self.particles, "particles")
        check_number(self.truncation, "truncation", above=0, below=1)
        if self.se is not None:
            check_number(self.se, "se", above=0)
            if self.methods[0].startswith("laplace"):
                raise InputError(f'{self.methods[0]!r} has no Monte Carlo error for se to set. Use "auto", or drop se.')

    def check_size(self, parameters: int) -> None:
        """With "auto" SMC may never run, so it checks for itself if it does."""
        if self.particles is not None and "smc" in self.methods:
            check_particles(self.particles, parameters)


def check_particles(particles: int, parameters: int) -> None:
    """SMC holds the draws from the prior, and the particles before and after a move."""
    check_memory(3 * int(particles) * (parameters + 2), f"{particles:,} particles", "Lower particles.")
