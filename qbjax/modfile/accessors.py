"""Dynare's small functions that read and set parts of `M_` and `oo_`."""

from typing import Any

from qbjax.modfile.matlab import indexing, operators
from qbjax.modfile.matlab.machine import Builtin, Machine
from qbjax.modfile.matlab.state import CallFrame
from qbjax.modfile.matlab.values import EMPTY, Unknown, attempt, boxed, known, size_of, text_of, texts_of
from qbjax.modfile.simulation import simulate_rules


def _field(machine: Machine, structure: str, name: str) -> Any:
    with machine.inside(machine.frames[0]):
        return machine.value(("field", name, ("name", structure)))


def _position(machine: Machine, names: str, name: Any) -> Any:
    return boxed(texts_of(_field(machine, "M_", names)).index(text_of(name)) + 1)


def _set_shock_stderr_value(machine: Machine, _: int, name: Any, value: Any) -> list[Any]:
    place = ("table", attempt(lambda: _position(machine, "exo_names", name), machine.line))
    variance = attempt(lambda: operators.binary("^", value, boxed(2)), machine.line)
    with machine.inside(CallFrame({}, shared={"M_": "M_"})):
        machine.effects += machine.store(("index", None, ("field", "Sigma_e", ("name", "M_")), place, place), variance)
    return []


def _get_shock_stderr_by_name(machine: Machine, _: int, name: Any) -> list[Any]:
    variance = indexing.indexed(_field(machine, "M_", "Sigma_e"), [_position(machine, "exo_names", name)] * 2)
    return [operators.binary("^", variance, boxed(0.5))]


def _get_mean(machine: Machine, _: int, *names: Any) -> list[Any]:
    """The steady states of some variables."""
    places = indexing.joined([_position(machine, "endo_names", name) for name in names], 0)
    return [indexing.indexed(_field(machine, "oo_", "steady_state"), [places])]


def _simulated(machine: Machine, kind: str) -> dict[str, Any]:
    """Each variable's or shock's simulated series, as a column."""
    paths = _field(machine, "oo_", f"{kind}_simul")

    def series(k: int) -> Any:
        return indexing.indexed(indexing.transposed(paths) if kind == "endo" else paths, [":", boxed(k)])

    names = enumerate(texts_of(_field(machine, "M_", f"{kind}_names")), 1)
    return {name: machine.doubt or attempt(lambda k=k: series(k), machine.line) for k, name in names}  # type: ignore[misc]


def _sender(kind: str) -> Builtin:
    def send(machine: Machine, _: int) -> list[Any]:
        values = _field(machine, "oo_", "irfs") if kind == "irfs" else _simulated(machine, kind)
        with machine.inside(machine.frames[0]):
            for name, value in known(values).items():
                machine.store_loaded(name, value)
        return []

    return Builtin(send)


def _datatomfile(machine: Machine, _: int, file: Any, listed: Any = EMPTY, names: Any = EMPTY) -> list[Any]:
    def chosen() -> dict[str, Any]:
        series = _simulated(machine, "endo")
        wanted = [name.strip() for name in texts_of(listed)] if size_of(listed) else list(series)
        return dict(zip(texts_of(names) if size_of(names) else wanted, (series[key] for key in wanted), strict=True))

    script = f"{text_of(file).removesuffix('.m')}.m"
    machine.files.write(script, Unknown(machine.line, "writes a script that is run later"))
    if isinstance(variables := attempt(chosen, machine.line), dict):
        machine.files.saved[machine.files.stem(script)] = variables
    return []


ACCESSORS = {
    "set_shock_stderr_value": Builtin(_set_shock_stderr_value, comes_first=True),
    "get_shock_stderr_by_name": Builtin(_get_shock_stderr_by_name, comes_first=True),
    "get_mean": Builtin(_get_mean),
    "simult_": Builtin(simulate_rules),
    "datatomfile": Builtin(_datatomfile),
    "send_endogenous_variables_to_workspace": _sender("endo"),
    "send_exogenous_variables_to_workspace": _sender("exo"),
    "send_irfs_to_workspace": _sender("irfs"),
}
