"""A scratch copy of a `.mod` file and its folder, with the few edits that both programs then read."""

import re
import shutil
from collections.abc import Iterable
from pathlib import Path

_MODEL_TEXT = {".mod", ".inc", ".dyn"}
_UNREAD = shutil.ignore_patterns(".git", "*.pdf", "*.exe", "*.docx", "*.log", "*.asv")
_COMMENT = re.compile(r"/\*.*?\*/|(?://|%)[^\n]*", re.DOTALL)
_ESTIMATING = "estimation|method_of_moments"


def stage(folder: Path, path: str, scratch: Path, edits: Iterable[str] = ()) -> Path:
    """Copies the folder of the file `folder/path`, and those that it reaches by `../`, and returns the file's copy."""
    shutil.rmtree(scratch, ignore_errors=True)
    folder, home = folder.resolve(), (folder / path).resolve().parent
    shutil.copytree(home, scratch / home.relative_to(folder), ignore=_UNREAD)
    for other in _neighbours(folder / path, folder):
        (scratch / other.relative_to(folder)).mkdir(parents=True, exist_ok=True)
        for file in filter(Path.is_file, other.iterdir()):
            shutil.copy(file, scratch / file.relative_to(folder))
    apply_edits(scratch, edits)
    return scratch / path


def apply_edits(scratch: Path, edits: Iterable[str]) -> None:
    """Edits every model text under `scratch`, since any of them may be included. No line changes its number."""
    for edit in edits:
        for file in scratch.rglob("*"):
            if file.suffix in _MODEL_TEXT and file.is_file():
                file.write_bytes(EDITS[edit](_read(file)).encode("latin-1"))


def _read(file: Path) -> str:
    return file.read_bytes().decode("latin-1")


def _neighbours(file: Path, folder: Path) -> set[Path]:
    home = file.resolve().parent
    found: set[Path] = set()
    waiting, seen = [file.resolve()], set()
    while waiting:
        if (source := waiting.pop()) in seen or not source.is_file():
            continue
        seen.add(source)
        text = _read(source)
        waiting += [(home / name).resolve() for name in re.findall(r'@#\s*include\s*"([^"]+)"', text)]
        for reference in re.findall(r"\.\.(?:/[\w.-]+)+", text):
            target = (home / reference).resolve()
            found.add(target if target.is_dir() else target.parent)
    return {other for other in found if other.is_dir() and other.is_relative_to(folder)}


def set_option(
    text: str, commands: str, name: str, value: str, *, replaces: str = r"[^,)\s]+", add: bool = True
) -> str:
    """Gives each of the `commands` the option, where it has none (if `add`) or a value that matches `replaces`."""
    code = _COMMENT.sub(lambda comment: re.sub(r"[^\n]", " ", comment[0]), text)
    statement = rf"(?:^|(?<=;))[ \t]*(?:{commands})\b(?!\s*[=.])(\s*\()?([^;]*);"
    for command in reversed(list(re.finditer(statement, code, re.MULTILINE | re.IGNORECASE))):
        start = command.start(2)
        if re.search(rf"\b{name}\s*=", command[2]):
            for old in reversed(list(re.finditer(rf"\b{name}\s*=\s*({replaces})", command[2]))):
                text = text[: start + old.start(1)] + value + text[start + old.end(1) :]
        elif add and command[1]:
            text = f"{text[:start]}{name}={value}{'' if command[2].lstrip().startswith(')') else ','}{text[start:]}"
        elif add:
            text = f"{text[:start]}({name}={value}){text[start:]}"
    return text


def _first_order(text: str) -> str:
    text = set_option(text, "stoch_simul", "order", "1")
    return set_option(text, f"{_ESTIMATING}|identification", "order", "1", add=False)


def _no_draws(text: str) -> str:
    text = set_option(text, _ESTIMATING, "mh_replic", "0")
    text = re.sub(r"\bload_mh_file\b(?=\s*[,)])", "nograph", text)
    text = set_option(text, "identification", "prior_mc", "1", add=False)
    return set_option(text, r"\w+", "parameter_set", "posterior_mode", replaces=r"posterior_\w+", add=False)


def _no_search(text: str) -> str:
    text = set_option(text, _ESTIMATING, "mode_compute", "0")
    text = set_option(text, _ESTIMATING, "additional_optimizer_steps", "[0]", replaces=r"\[[^\]]*\]|\d+", add=False)
    text = set_option(text, "method_of_moments", "cova_compute", "0")
    # Without a search there is no mode, and the starting values are left as the calibration.
    text = set_option(text, r"\w+", "parameter_set", "calibration", replaces=r"posterior_\w+|mle_mode", add=False)
    if "mode_file" in text:
        return text
    return set_option(text, "shock_decomposition", "parameter_set", "calibration", replaces="(?!)")


def _kept_data(text: str) -> str:
    """For qbjax alone, which then reads the data that Dynare simulated, and not its own."""
    stems = "|".join(re.findall(r"datafile\s*=\s*'?(\w+)", text)) or "(?!)"
    return re.sub(rf"\b(?:datatomfile(?=\s*\()|save(?=\W+(?:{stems})\b))", "disp", text)


def _as_octave(text: str) -> str:
    """qbjax answers as MATLAB would, and must take the branches that Dynare took here."""
    return re.sub(r"\bisoctave\b", "true", text)


EDITS = {
    "first order": _first_order,
    "no draws": _no_draws,
    "no search": _no_search,
    "kept data": _kept_data,
    "as Octave": _as_octave,
}
