"""Reads a file's bytes within a size limit, and decodes them as text."""

import codecs
import gzip
import io
import os
import unicodedata
import zlib
from pathlib import Path

from qbjax.results.errors import InputError, nearest
from qbjax.runtime import inputs

PathLike = str | os.PathLike[str]

TABLE_LIMIT_MB = 200

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def fold(name: object) -> str:
    """A name in lower case, without stray spaces."""
    return " ".join(unicodedata.normalize("NFC", str(name)).lower().split())


def read_bytes(path: PathLike, *, limit_mb: int, kind: str) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the {kind} as a path, not as a {type(path).__name__}.")
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            too_large = os.fstat(stream.fileno()).st_size > limit_mb * 10**6
            content = b"" if too_large else stream.read(limit_mb * 10**6 + 1)
    except FileNotFoundError:
        close = nearest(file.name, os.listdir(file.parent)) if file.parent.is_dir() else None
        raise InputError(
            f"There is no {kind} {path}. {f'Did you mean {close!r}?' if close else 'Check the path.'}"
        ) from None
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"Cannot read the {kind} {path}: {cause}.") from None
    if too_large or len(content) > limit_mb * 10**6:
        raise InputError(
            f"The {kind} {path} is larger than the limit of {limit_mb} MB. Check that it is the right file."
        )
    inputs.note(file, content)
    return content


def unpack(content: bytes, name: str) -> bytes:
    """What a `.gz` file holds."""
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            content = stream.read(TABLE_LIMIT_MB * 10**6 + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file ({error}). Download it again.") from None
    if len(content) > TABLE_LIMIT_MB * 10**6:
        raise InputError(f"{name} unpacks to more than the limit of {TABLE_LIMIT_MB} MB. Download fewer series.")
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text, with plain line ends, and whether its encoding is a guess.

    A byte-order mark decides. Otherwise the order is UTF-16 if every other byte is zero, UTF-8, and Windows-1252.
    """
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    head = content[:400]
    if not marked and not encoding and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = content.decode(marked or encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f'Unknown encoding {encoding!r}. Use a name such as "utf-8" or "cp1250".') from None
    except UnicodeError:
        if marked or encoding:
            raise InputError(f"{name} is not valid {marked or encoding} text. Save it again as UTF-8.") from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{name} is not a text file. Save it as text, in UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", ""), guessed
