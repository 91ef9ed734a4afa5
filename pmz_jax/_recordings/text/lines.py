"""The lines of a text file, a batch at a time."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from ..._core.limits import MAX_TEXT

_BATCH = 2**23  # The characters that are read and parsed at a time.
_LONGEST = 2**20
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def damaged(path: str, line: int | None, cause: str) -> ValueError:
    where = f"'{path}'" if line is None else f"'{path}', line {line}"
    return ValueError(f"Cannot read {where}: {cause}")


class LineBatch(NamedTuple):
    """Whole lines from line number `first`, without the last one's end.

    If `unfinished`, the file stops in the last of them.
    """

    first: int
    text: str
    unfinished: bool

    def lines(self, most: int = -1) -> list[str]:
        return self.text.split("\n", most)[: None if most < 0 else most]


def read_batches(path: str) -> Iterator[LineBatch]:
    """The lines of a file, which may be compressed, in batches.

    Any line ends and a byte-order mark are accepted.
    """
    with open(path, "rb") as raw:
        head = raw.peek(6)
        packed = (unpack for mark, unpack in _PACKED.items() if head.startswith(mark))
        stream = next(packed, lambda raw: raw)(raw)
        first, size, rest = 1, 0, ""
        try:
            encoding = _encoding(path, stream.peek(512))
            with io.TextIOWrapper(
                stream,
                encoding,
                errors="surrogateescape" if encoding == "utf-8" else "replace",
            ) as text:
                while chunk := text.read(_BATCH if size else _BATCH >> 3):
                    lines, end, rest = (
                        (rest + chunk).replace("\ufeff", "").rpartition("\n")
                    )
                    if (size := size + len(chunk)) > MAX_TEXT or len(rest) > _LONGEST:
                        cause = (
                            f"it is over the limit of {MAX_TEXT:,} characters, or of "
                            f"{_LONGEST:,} in a line. Split it, or keep fewer frames."
                        )
                        raise damaged(path, first + lines.count("\n") + len(end), cause)
                    if end:
                        yield LineBatch(first, lines, False)
                        first += lines.count("\n") + 1
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            cause = f"its compressed data are cut short or damaged ({error})."
            raise damaged(path, first, cause) from None
    if rest.strip("\x1a \t"):
        yield LineBatch(first, rest, True)


def _encoding(path: str, head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:512]:
        raise damaged(path, 1, "it is not text. Export it as CSV, or use `from_paths`.")
    return "utf-8"


def readable(name: str) -> str:
    """A name, with any bytes that are not UTF-8 read in Windows's encoding."""
    raw = name.encode("utf-8", "surrogateescape")
    return (
        name
        if name == raw.decode("utf-8", "replace")
        else raw.decode("cp1252", "replace")
    )
