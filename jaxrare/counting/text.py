"""Text from a file or standard input, however it was compressed and encoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

MOST_BYTES = 128 * 2**20

_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x5d\0\0": lzma.open,
    b"BZh": bz2.open,
}
_UNSUPPORTED = {(0, b"PK\3\4"): "zip", (0, b"\x28\xb5\x2f\xfd"): "zstd", (257, b"ustar\0"): "tar"}
_UNSUPPORTED[257, b"ustar  \0"] = "tar"
# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | os.PathLike[str]) -> str:
    """The text with plain newlines. Content that is no text is a ValueError naming the cause."""
    if path == "-":
        data = _bounded(getattr(sys.stdin, "buffer", sys.stdin))
    else:
        with Path(path).open("rb") as file:
            _check_size(os.fstat(file.fileno()).st_size)
            data = _bounded(file)
    for magic, decompress in _COMPRESSED.items():
        if data.startswith(magic):
            try:
                data = _bounded(decompress(io.BytesIO(data)))
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the compressed file is damaged or cut short ({error})") from None
    for (offset, magic), kind in _UNSUPPORTED.items():
        if data.startswith(magic, offset):
            raise ValueError(f"this is a {kind} archive; unpack it first")
    return _decode(data).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _bounded(stream: Any) -> bytes:
    """Read in pieces, so that a file that expands hugely is stopped at the limit."""
    data = io.BytesIO()
    while piece := stream.read(2**20):
        data.write(piece.encode() if isinstance(piece, str) else piece)
        _check_size(data.tell())
    return data.getvalue()


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"the text is larger than the limit of {MOST_BYTES / 2**20:g} MiB")


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        # UTF-16 without a mark: the first character is ASCII, so one of its bytes is zero.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"the file is binary, or damaged {encoding}: {error.reason}") from None
        # Only comments hold other characters than ASCII, so any 8-bit code page will do.
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
