"""Saves and loads runs: `results.json`, a netCDF file for each model, and `report.html`."""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from qbjax.report.check_records import read_checks, write_checks
from qbjax.report.command_result import read_command, write_command
from qbjax.report.description import TargetDescription, table_files
from qbjax.report.description_records import read_description, write_description
from qbjax.report.destination import aside_in, cannot_write, claimed
from qbjax.report.inference_records import read_inference, write_inference
from qbjax.report.mode_records import read_mode_fit, write_mode_fit
from qbjax.report.page import render
from qbjax.report.records import plain, read_fit, write_fit
from qbjax.report.run import Run, checks_of, description_of, ranking_of
from qbjax.report.target_records import needs_format_2
from qbjax.results.display import distinct
from qbjax.results.errors import InputError, SaveError
from qbjax.results.levels import LEVEL
from qbjax.runtime import locks
from qbjax.runtime.files import write_bytes
from qbjax.tables.text import PathLike
from qbjax.workflows.fit import Fit
from qbjax.workflows.mode_fit import ModeFit

FORMAT_VERSION = 3
"""A run is written in the lowest version that holds it.

Version 2 adds a Dynare file's commands, models without draws, and more kinds of target. Version 3 adds the run of a
study without a model.
"""

_DRAWS_VERSION = 1  # of the netCDF files, which later versions left as they were
_RESULTS, _REPORT = "results.json", "report.html"
_RENAMING = ".qbjax-renaming"
_LONGEST_WAIT = 30  # seconds, for another process that is saving to the same folder


class EncodedFit(NamedTuple):
    fit: Fit
    record: dict[str, Any]
    draws: memoryview
    digest: str
    files: list[Path]
    """Where the draws have been written."""


Encode = Callable[[Fit], EncodedFit]


class Encoder:
    """Remembers what it has encoded, since a job saves each estimate as it ends and again with the run."""

    def __init__(self) -> None:
        self._done: dict[int, EncodedFit] = {}

    def __call__(self, fit: Fit) -> EncodedFit:
        if id(fit) not in self._done:
            self._done[id(fit)] = _encode(fit)
        return self._done[id(fit)]


def _encode(fit: Fit) -> EncodedFit:
    record, tree = write_fit(fit)
    tree.attrs["format_version"] = _DRAWS_VERSION
    content = tree.to_netcdf(engine="h5netcdf")  # in memory, since HDF5 crashes the process if a write fails
    return EncodedFit(fit, record, content, hashlib.sha256(content).hexdigest(), [])


def _write_draws(encoded: EncodedFit, file: Path) -> None:
    """Draws that are on the disk already get a second name, where the disk allows that."""
    file.unlink(missing_ok=True)  # it may be a second name for other draws
    for earlier in encoded.files:
        with contextlib.suppress(OSError):
            if _digest(earlier) == encoded.digest:
                file.hardlink_to(earlier)
                return
    write_bytes(file, encoded.draws)
    encoded.files.append(file)


def check_vacant(folder: Path) -> None:
    if any((folder / name).exists() for name in (_RESULTS, _REPORT)):
        raise InputError(
            f"{folder} already holds a run. Choose another folder, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )


def digest_of_results(folder: Path) -> str | None:
    """It tells one saved run from another."""
    try:
        return _digest(folder / _RESULTS)
    except OSError:
        return None


def save(run: Run | Mapping[str, Fit], folder: PathLike, *, overwrite: bool = False) -> None:
    """Write a run to a folder, with its report. Files of the user's own in the folder are left alone.

    The folder gets `results.json`, a netCDF file of draws for each model, and `report.html`. Everything is written
    aside first and then renamed, `results.json` last. A new run never writes over the draws of the one that it
    replaces, so an interruption leaves one of the two whole.

    Parameters
    ----------
    run : Run or dict of str to Fit
        A run, or the results of `estimate` by the model's name.
    folder : path
        Where to write. It is made if it does not exist.
    overwrite : bool, default False
        Whether to replace a run that the folder already holds. Otherwise that is an error.

    Raises
    ------
    SaveError
        If the folder is full, read-only or taken. The error holds the run as its `result`.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> fit = qb.estimate(posterior, key=0, evidence="laplace", modified=False)
    >>> qb.save({"baseline": fit}, "results")
    >>> import os
    >>> sorted(os.listdir("results"))
    ['baseline.nc', 'report.html', 'results.json']
    """
    run = run if isinstance(run, Run) else Run(dict(run) if isinstance(run, Mapping) else run)
    save_with_report(run, Path(folder), _encode, overwrite=overwrite)


def save_with_report(run: Run, folder: Path, encode: Encode, *, overwrite: bool) -> None:
    page = render(run).encode()
    try:
        with claimed(folder, wait=_LONGEST_WAIT):
            _replace(run, page, folder, encode, overwrite=overwrite)
    except (OSError, InputError) as error:
        cause = cannot_write(folder, error) if isinstance(error, OSError) else str(error)
        advice = "Nothing is lost: qb.save(sys.last_value.result, folder) saves the run that this error holds."
        raise SaveError(f"{cause} {advice}", run, cause=cause) from None


def save_without_report(run: Run, folder: Path, encode: Encode) -> None:
    """In a folder that nothing else uses. `load` refuses what an interruption leaves, and a failure leaves nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _write(run, folder, encode, [], {})
    except OSError:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _replace(run: Run, page: bytes, folder: Path, encode: Encode, *, overwrite: bool) -> None:
    if not overwrite:
        check_vacant(folder)
    with aside_in(folder) as aside:
        write_bytes(aside / _REPORT, page)
        while True:
            before, replaced = digest_of_results(folder), _draws_files(folder)
            tables = _table_files(folder)
            taken = [file.stem for file in folder.glob("*.nc")]
            taken += [file.name for file in folder.iterdir() if file.name not in tables]
            draws = _write(run, aside, encode, taken, {_digest(folder / name): name for name in replaced})
            # On a disk whose locks do not reach other machines, another job may have saved since we claimed the folder.
            with locks.briefly(folder / _RENAMING):
                if not overwrite:
                    check_vacant(folder)
                if digest_of_results(folder) != before:
                    continue
                for name in (*draws, _REPORT, _RESULTS):
                    (aside / name).replace(folder / name)
                for name in (replaced | tables).difference(draws):
                    (folder / name).unlink(missing_ok=True)
                return


def _write(run: Run, folder: Path, encode: Encode, taken: list[str], earlier: dict[str, str]) -> list[str]:
    """Gives the files of draws and tables. Draws that are as the `earlier` ones, by their digests, keep their names.

    `taken` has the stems of the folder's netCDF files, and the names of the other files that must be left alone.
    """
    stems = distinct(run.fits, r"[^\w=.+-]|^[.-]", taken, fold_case=True)
    ranking = ranking_of(run).drop(columns=["log_qml", "se", "method", "status"]).T.to_dict() if run.fits else {}
    newer = any(isinstance(fit, ModeFit) or needs_format_2(fit.target) for fit in run.fits.values())
    version = 3 if description_of(run) else 2 if run.commands or newer else 1
    models = {}
    for name, fit in run.fits.items():
        if isinstance(fit, ModeFit):
            models[name] = write_mode_fit(fit) | ranking[name]
            continue
        _, record, _, digest, _ = encoded = encode(fit)
        file = folder / earlier.pop(digest, f"{stems[name]}.nc")
        _write_draws(encoded, file)
        first = {key: record[key] for key in ("log_qml", "se")}
        models[name] = first | ranking[name] | record | {"draws": file.name, "sha256": digest}
        if name in run.inference:
            models[name]["inference"] = write_inference(run.inference[name])
    about = {name: getattr(run, name) for name in ("title", "credit", "seed", "versions", "failures", "level")}
    reference = run.comparison.reference if run.fits else None
    results = {"format_version": version, **about, "reference": reference, "models": models}
    results |= write_checks(checks_of(run))
    if run.commands:
        results |= {"commands": list(map(write_command, run.commands)), "skipped": run.skipped}
    files = [model["draws"] for model in models.values() if model["draws"]]
    if description := description_of(run):
        record = results["target"] = _write_description(description, folder, taken, earlier)
        files += [record["draws"], *record["files"].values()]
    write_bytes(folder / _RESULTS, (json.dumps(plain(results), indent=1, allow_nan=False) + "\n").encode())
    return files


def _write_description(
    description: TargetDescription, folder: Path, taken: list[str], earlier: dict[str, str]
) -> dict[str, Any]:
    """The CSV files are for other programs, and `load` does not read them."""
    record, tree = write_description(description)
    tree.attrs["format_version"] = _DRAWS_VERSION
    digest = hashlib.sha256(content := tree.to_netcdf(engine="h5netcdf")).hexdigest()
    draws = earlier.pop(digest, distinct(["target"], r"\W", taken, fold_case=True)["target"] + ".nc")
    write_bytes(folder / draws, content)
    texts, others = table_files(description), [Path(name).stem for name in taken if name.lower().endswith(".csv")]
    files = {name: f"{stem}.csv" for name, stem in distinct(texts, r"\W", others, fold_case=True).items()}
    for name, text in texts.items():
        write_bytes(folder / files[name], text.encode())
    return record | {"draws": draws, "sha256": digest, "files": files}


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _draws_files(folder: Path) -> set[str]:
    """The netCDF files that belong to the run in `folder`."""
    with contextlib.suppress(InputError, KeyError, TypeError, AttributeError):
        results = _read_results(folder)
        listed = {model["draws"] for model in results["models"].values()} | {results.get("target", {}).get("draws")}
        return listed & {file.name for file in folder.glob("*.nc")}
    return set()


def _table_files(folder: Path) -> set[str]:
    """The same for CSV files."""
    with contextlib.suppress(InputError, KeyError, TypeError, AttributeError):
        return set(_read_results(folder)["target"]["files"].values()) & {file.name for file in folder.glob("*.csv")}
    return set()


def _read_results(folder: Path) -> dict[str, Any]:
    try:
        results = json.loads((folder / _RESULTS).read_bytes())
    except OSError:
        raise InputError(
            f"{folder} holds no run: it has no readable {_RESULTS}. Give the folder that a run wrote."
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{folder / _RESULTS} is damaged ({error}). Restore it, or run the study again.") from None
    version = results.get("format_version") if isinstance(results, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{folder / _RESULTS} was not written by qbjax: it has no format_version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"The run in {folder} has format version {version}, but we read up to {FORMAT_VERSION}. Upgrade qbjax."
        )
    return dict(results)


def load(folder: PathLike) -> Run:
    """Read back the run that `qbjax run` or `save` wrote to a folder.

    Parameters
    ----------
    folder : path
        The folder, or its `results.json`.

    Returns
    -------
    Run
        The fits by name, with their draws. From a study without a model, the target and its tables.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> fit = qb.estimate(posterior, key=0, evidence="laplace", modified=False)
    >>> qb.save({"baseline": fit}, "results")
    >>> round(qb.load("results")["baseline"].mode.params["mu"], 2)
    0.99
    """
    folder = Path(folder).parent if Path(folder).name == _RESULTS else Path(folder)
    results = _read_results(folder)
    try:
        fits = {name: _load_fit(folder, record) for name, record in results["models"].items()}
        about = {name: results[name] for name in ("title", "credit", "seed", "versions", "failures")}
        found = {name: record["inference"] for name, record in results["models"].items() if "inference" in record}
        about |= {"commands": tuple(map(read_command, results.get("commands", ())))}
        about |= {"skipped": tuple(results.get("skipped", ())), "level": results.get("level", LEVEL)}
        about |= {"_checks": read_checks(results)}
        if "target" in results:
            about["_description"] = read_description(results["target"], _load_tree(folder, results["target"]))
        return Run(fits, inference={name: read_inference(record) for name, record in found.items()}, **about)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / _RESULTS} is damaged at {error}. Restore it, or run the study again.") from None


def _load_fit(folder: Path, record: dict[str, Any]) -> Fit | ModeFit:
    if record["draws"] is None:
        return read_mode_fit(record)
    return read_fit(record, _load_tree(folder, record))


def _load_tree(folder: Path, record: dict[str, Any]) -> xr.DataTree:
    file = folder / Path(record["draws"]).name
    if not file.is_file() or _digest(file) != record["sha256"]:
        raise InputError(
            f"{file} is missing, or is not the file that this run wrote. Restore it, or run the study again."
        )
    with xr.open_datatree(file, engine="h5netcdf") as tree:
        return tree.load()
