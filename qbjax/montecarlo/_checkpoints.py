"""An experiment on disk: `experiment.json`, and a file for each finished chunk in a folder for each design."""

import contextlib
import hashlib
import io
import json
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qbjax.montecarlo._identity import Identity, check_same
from qbjax.montecarlo._outputs import Outcomes
from qbjax.results.errors import InputError, warn
from qbjax.results.status import Code, Status
from qbjax.runtime import locks
from qbjax.runtime.files import cause_of, clear_abandoned_parts, write_whole

FORMAT_VERSION = 1

_MANIFEST, _LOCK = "experiment.json", ".experiment.lock"


class Checkpoints:
    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.seed, self.designs = folder, manifest["seed"], manifest["designs"]
        self.notes: list[str] = manifest.get("notes", [])

    @classmethod
    def open(cls, folder: Path) -> "Checkpoints":
        file = folder / _MANIFEST
        try:
            manifest = json.loads(file.read_bytes())
            if (version := manifest["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"The experiment in {folder} has format version {version}, but we read up to {FORMAT_VERSION}. "
                    "Upgrade qbjax."
                )
            for entry in manifest["designs"].values():
                _ = entry["replications"] + 0, [entry[part] for part in ("design", "outputs", "trace", "versions")]
            return cls(folder, manifest)
        except InputError:
            raise
        except OSError:
            raise InputError(
                f"{folder} holds no experiment: it has no readable {_MANIFEST}. Give a run's out=."
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"{file} is damaged ({error!r}). Restore it, or run in another folder.") from None

    @classmethod
    def begin(cls, folder: Path, seed: int, identities: Mapping[str, Identity], replications: int) -> "Checkpoints":
        """Start, or resume if the seed and each design of the same name are unchanged. Nothing saved is removed.

        Several jobs may begin in one folder at once. Each reads and replaces the manifest under a lock.
        """
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with locks.briefly(folder / _LOCK):
                saved, doubts = cls._extend(folder, seed, identities, replications)
            for place in (folder, *map(saved._place, identities)):
                clear_abandoned_parts(place)
        for doubt in doubts:
            warn(doubt)
        return saved

    @classmethod
    def _extend(
        cls, folder: Path, seed: int, identities: Mapping[str, Identity], replications: int
    ) -> tuple["Checkpoints", list[str]]:
        """Also gives the notes that are new."""
        saved = cls.open(folder) if (folder / _MANIFEST).exists() else cls(folder, {"seed": seed, "designs": {}})
        if saved.seed != seed:
            raise InputError(
                f"{folder} was run with seed {saved.seed}, not {seed}. Use that, or another folder as out=."
            )
        known = len(saved.notes)
        for name, identity in identities.items():
            if name in saved.designs:
                where = f"The design {name!r} in {folder.name}" if name else f"The experiment {folder.name}"
                if (doubt := check_same(saved.designs[name], identity, where)) and doubt not in saved.notes:
                    saved.notes.append(doubt)
            elif any(saved._place(name).glob("*.npz")):
                raise InputError(
                    f"{folder} has chunks that its {_MANIFEST} does not list. Restore that file, or use another folder."
                )
            planned = max(saved.designs.get(name, {}).get("replications", 0), replications)
            saved.designs[name] = {"replications": planned, **identity}
        manifest = {"format_version": FORMAT_VERSION, "seed": seed, "notes": saved.notes, "designs": saved.designs}
        write_whole(folder / _MANIFEST, json.dumps(manifest, indent=1).encode() + b"\n")
        return saved, saved.notes[known:]

    def _place(self, name: str) -> Path:
        return self.folder / f"chunks-{hashlib.sha256(name.encode()).hexdigest()[:12]}"

    def save(self, name: str, chunk: Outcomes) -> None:
        outputs = list(self.designs[name]["outputs"])
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "indices": chunk.indices,
            "status_names": [code.label for code in Code],
            "statuses": np.stack([chunk.codes[output] for output in outputs], 1),
        }
        arrays |= {f"output_{k}": chunk.values[output] for k, output in enumerate(outputs)}
        np.savez(content := io.BytesIO(), **arrays)
        with _writing(self.folder):
            write_whole(self._place(name) / f"{chunk.indices[0]:09d}-{uuid.uuid4().hex[:8]}.npz", content.getvalue())

    def chunks(self, name: str) -> list[Outcomes]:
        """A damaged file is passed over, so a resumed run makes its replications again."""
        outputs, found, damaged = list(self.designs[name]["outputs"]), [], []
        for file in sorted(self._place(name).glob("*.npz")):
            try:
                with file.open("rb") as stream, np.load(stream) as arrays:
                    legend = np.array([Status.named(str(label)).code for label in arrays["status_names"]], np.int8)
                    values = {output: arrays[f"output_{k}"] for k, output in enumerate(outputs)}
                    codes = dict(zip(outputs, legend[arrays["statuses"]].T, strict=True))
                    found.append(Outcomes(arrays["indices"], values, codes))
            except (OSError, ValueError, LookupError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
                damaged.append(file)
        if damaged:
            warn(
                f"{len(damaged)} chunk(s) cannot be read, such as {damaged[0]}. A resumed run makes their "
                "replications again, and they can be deleted."
            )
        return found


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {cause_of(error)}. Free some space and resume, or choose another folder."
        ) from None
