"""The outcome of a numerical method: a code inside kernels, a name and a message outside."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qbjax.results.errors import check_names


class Code(enum.IntEnum):
    """Outcomes as kernels carry them. Users see the numbers as `Status.code`, so add new ones at the end."""

    OK = 0
    UNIQUE = 1
    INDETERMINATE = 2
    EXPLOSIVE = 3
    NO_STEADY_STATE = 4
    NOT_CONVERGED = 5
    AT_EDGE = 6
    NOT_IDENTIFIED = 7
    UNDEFINED = 8
    UNRELIABLE = 9
    EMPTY = 10
    REFUSED = 11

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


_MESSAGES = {
    Code.OK: "",
    Code.UNIQUE: "The model has one stable solution.",
    Code.INDETERMINATE: "The model has many stable solutions. Check that policy reacts enough to inflation.",
    Code.EXPLOSIVE: "The model has no stable solution. Check the timing of stocks and the persistence of shocks.",
    Code.NO_STEADY_STATE: "No steady state was found. Check the closed form, or give a better guess.",
    Code.NOT_CONVERGED: "The iteration did not converge.",
    Code.AT_EDGE: "The point lies at an edge of the parameter space.",
    Code.NOT_IDENTIFIED: "The criterion is flat in some direction.",
    Code.UNDEFINED: "The function is not finite at these parameters.",
    Code.UNRELIABLE: "The diagnostics do not support this figure.",
    Code.EMPTY: "The test rejects every value of the parameters.",
    Code.REFUSED: "The command asks for something that is not supported.",
}


class Status(eqx.Module):
    """How a computation ended. It is true on success, and equal to its name: `status == "unique"`.

    The names of success are "ok" and "unique". The others are "indeterminate", "explosive", "no steady state", "not
    converged", "at edge", "not identified", "undefined", "unreliable", "empty" and "refused". Under `vmap` a status
    holds many outcomes, and `ok`, `name` and `==` give arrays.

    Parameters
    ----------
    code : int or array of int
        The `code` of a status. To build a status from its name, call `Status.named`.

    Attributes
    ----------
    code : int or array of int
        An integer for each name, which can pass through compiled code. `qb.Status(code)` turns it back.
    ok : bool
        Whether the computation succeeded.
    failed : bool
        The opposite of `ok`.
    name : str
        The outcome's name.
    message : str
        The cause, and what to do about it.

    Examples
    --------
    >>> import qbjax as qb
    >>> status = qb.Status.named("not converged")
    >>> bool(status), status == "not converged", status.message
    (False, True, 'The iteration did not converge.')
    """

    code: Any
    _detail: str = eqx.field(static=True, default="")

    @classmethod
    def named(cls, name: str, message: str = "") -> "Status":
        """Make a status of your own, such as for a replication to return.

        Parameters
        ----------
        name : str
            One of the names that `Status` lists, such as "not converged".
        message : str, optional
            The cause and the remedy. The default is the usual message for that name.

        Returns
        -------
        Status
            The status of that name.
        """
        check_names([name], [code.label for code in Code], "status")
        return cls(Code[name.upper().replace(" ", "_")], message)

    @property
    def ok(self) -> Any:
        """Whether the computation succeeded."""
        return self.code <= int(Code.UNIQUE)

    @property
    def failed(self) -> Any:
        """Whether the computation failed."""
        return self.code > int(Code.UNIQUE)

    @property
    def name(self) -> Any:
        """The outcome's name, such as "ok" or "at edge"."""
        names = np.array([code.label for code in Code])[np.asarray(self.code)]
        return names if np.ndim(names) else str(names)

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        codes = np.unique(np.asarray(self.code))
        return self._detail or " ".join(_MESSAGES[Code(int(code))] for code in codes).strip()

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        return self.code == next((int(code) for code in Code if code.label == other), -1)

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else equal ^ True

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        return f"{self.name}: {self.message}" if self.message else str(self.name)

    def __repr__(self) -> str:
        try:
            return f"Status({self})"
        except TypeError:  # a traced code has no value yet
            return "Status(traced)"


Check = tuple[Any, Any, str | Callable[[], str]]
"""A condition, the code that it gives, and the message or a function that words it."""


def verdict(*checks: Check) -> Status:
    """The outcome of the first check whose condition holds. Under a transformation it has a code and no message."""
    if any(isinstance(part, jax.core.Tracer) for check in checks for part in check[:2]):
        conditions, codes, _ = zip(*checks, strict=True)
        return Status(jnp.select(conditions, [jnp.asarray(code + 0, int) for code in codes], int(Code.OK)))
    for condition, code, message in checks:
        if condition:
            return Status(Code(int(code)), message if isinstance(message, str) else message())
    return Status(Code.OK)


def inherited(status: Status, preface: str = "", remedy: str = "") -> Check:
    """The check that passes a failure on."""
    return status.failed, status.code, lambda: f"{preface} {status.message} {remedy}".strip()


def doubted(doubts: Sequence[str]) -> Status:
    """Unreliable if there is any doubt."""
    return verdict((any(doubts), Code.UNRELIABLE, " ".join(filter(None, doubts))))


def name_direction(direction: Any, names: Sequence[str]) -> str:
    """The parameters that a direction mostly consists of, for a message."""
    weights = np.abs(direction) / np.abs(direction).max()
    chosen = [names[k] for k in np.argsort(-weights, kind="stable") if weights[k] > 0.1]
    return chosen[0] if len(chosen) == 1 else f"a combination of {', '.join(chosen[:-1])} and {chosen[-1]}"
