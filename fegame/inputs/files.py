"""Open a user's file: its bytes, its text, and errors that name it."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from fegame.core.checks import describe
from fegame.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Turn what goes wrong with a file into an `InputError` that begins with its name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {describe(path)}")
    try:
        yield Path(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def decode(content: bytes, encoding: str | None = None) -> str:
    """The text, with Unix line ends. What is neither Unicode nor declared is taken for Windows-1252."""
    encoding = _marked_encoding(content) or encoding
    try:
        text = content.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"encoding must name a text encoding such as 'cp1251', not {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            raise InputError(f"byte {error.start} is not {encoding} text") from None
        # Digits and delimiters are the same in every code page, so a wrong guess can only misspell a name.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def parse_xml(content: bytes) -> ElementTree.Element:
    """The root element, also if an editor has left the declaration indented, or naming another encoding."""
    try:
        return ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError):
        return ElementTree.fromstring(decode(content).strip())


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
