"""Writing files that other processes may be reading."""

import os
import uuid
from pathlib import Path


def write_whole(file: Path, content: bytes) -> None:
    """Aside and then renamed, so that the file is whole or absent."""
    aside = file.with_name(f".{uuid.uuid4().hex}.part")
    file.parent.mkdir(parents=True, exist_ok=True)
    with aside.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
    aside.replace(file)
