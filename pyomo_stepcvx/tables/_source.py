"""From a path to text, and messages that point back into the file."""

import codecs
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from pyomo_stepcvx._model.errors import ModelError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


@dataclass(frozen=True)
class Source:
    """A file being read, the options that say how, and the warnings that its reader will give."""

    path: str | os.PathLike[str]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | bool | None
    sheet: str | int | None
    warnings: list[str] = field(default_factory=list)
    nominal: dict[str, list[str]] = field(default_factory=dict)
    """The columns that the file declares to be categories, each with its values."""

    def read(self) -> bytes:
        try:
            return Path(self.path).expanduser().read_bytes()
        except OSError as error:
            raise self.error(f"cannot be opened ({error.strerror}). Check the path.") from None

    def error(self, message: str, line: int | None = None, column: str | None = None) -> ModelError:
        place = os.fspath(self.path)
        if line is not None:
            place += f", line {line}"
        if column is not None:
            place += f", column {column!r}"
        return ModelError(f"{place}: {message}")

    def warn(self, message: str) -> None:
        self.warnings.append(f"{os.fspath(self.path)}: {message}")


def first_lines(lines: list[int]) -> str:
    """Line numbers for a message."""
    shown = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
    return f"line {shown}" if len(lines) == 1 else f"lines {shown}"


def decode(source: Source, raw: bytes) -> str:
    """The file's text, without byte-order marks and with every line ending in a line feed."""
    if raw.startswith(b"\x1f\x8b"):
        raise source.error("this is compressed with gzip. Unpack it.")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or source.encoding or _unmarked_utf16(raw)
    text = _decode(source, raw, known) if known else _decode_unknown(source, raw)
    # DOS programs end a file with Ctrl-Z.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    if control := _CONTROL.search(text):
        raise source.error(
            f"binary data ({control[0]!r}) where text should be. Save the table as CSV.",
            _last_line(text[: control.start()]),
        )
    return text


def _unmarked_utf16(raw: bytes) -> str | None:
    """In UTF-16, every other byte of digits and delimiters is zero."""
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if abs(even - odd) <= len(raw) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode_unknown(source: Source, raw: bytes) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = _last_line(raw[: error.start].decode("utf-8"))
    readable = raw.decode("utf-8", "ignore")
    if _CONTROL.search(readable.rstrip("\x1a")):
        raise source.error("this is a binary file. Save the table as CSV.")
    # Where part of the file is UTF-8, a code page would spell one label in two ways.
    if not readable.isascii():
        return _decode(source, raw, "utf-8")
    text = _decode(source, raw, "cp1252")
    source.warn(
        f"line {line} is not UTF-8, so the file was read as Windows-1252. If names or labels "
        "look wrong, set the option encoding (such as cp1250 or cp1251)."
    )
    return text


def _decode(source: Source, raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise source.error(
            f"the encoding {encoding!r} is unknown. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        raise source.error(
            f"the text is not valid {encoding}. Save the file as UTF-8, or set the option "
            "encoding (such as cp1251 or shift_jis).",
            _last_line(raw[: error.start].decode(encoding, "replace")),
        ) from None


def _last_line(text: str) -> int:
    return len(re.findall(r"\r\n?|\n", text)) + 1
