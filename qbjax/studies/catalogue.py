"""Finding a study: a file, or a bundled study by name."""

from pathlib import Path

from qbjax.results.errors import InputError, check_names, nearest
from qbjax.runtime.files import remove, write_whole

_FOLDER = Path(__file__).parent / "bundled"


def bundled_studies() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*/*.toml"))


def find_study(study: str) -> Path:
    if Path(study).is_file():
        return Path(study)
    if study in bundled_studies():
        return _FOLDER / study / f"{study}.toml"
    close = nearest(study, [*bundled_studies(), *map(str, Path(study).parent.glob("*.toml"))])
    hint = f"Did you mean {close!r}?" if close else f"Give a TOML file, or one of: {', '.join(bundled_studies())}."
    raise InputError(f"{study!r} is neither a study file nor a bundled study. {hint}")


def copy_study(name: str, folder: Path) -> Path:
    """Copy a bundled study's files, and give the path of its TOML file. No file is ever replaced."""
    check_names([name], bundled_studies(), "bundled study")
    files = sorted(file for file in (_FOLDER / name).iterdir() if file.is_file())
    if taken := [file.name for file in files if (folder / file.name).exists()]:
        raise InputError(f"{folder} already has {', '.join(taken)}. Choose another folder.")
    try:
        for file in files:
            write_whole(folder / file.name, file.read_bytes())
    except OSError as error:
        for file in files:  # half a study would stand in the way of the next try
            remove(folder / file.name)
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
    return folder / f"{name}.toml"
