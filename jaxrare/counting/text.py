"""Text from a file or standard input, however it was compressed and encoded."""

import bz2
import gzip
import io
import json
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
    try:
        # Only comments hold other characters than ASCII, so no 8-bit code page need be known.
        text = data.decode(json.detect_encoding(data), "surrogateescape")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"the file is binary, or damaged {error.encoding}: {error.reason}"
        ) from None
    return text.replace("\udca0", " ").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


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
