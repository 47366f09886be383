"""Opens a log: unpacks it and decodes it."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from pathlib import Path

from jaxregen._base.errors import ArgumentError

MOST_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


def contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ArgumentError(f"Cannot read {path}: {error.strerror}.") from None
    opener = next((opener for mark, opener in _PACKED.items() if raw.startswith(mark)), None)
    if opener is not None and len(raw) <= MOST_BYTES:
        try:
            with opener(io.BytesIO(raw)) as file:
                raw = file.read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            raise ArgumentError(f"{path} is compressed, but damaged or cut short.") from None
    if len(raw) > MOST_BYTES:
        raise ArgumentError(f"{path} is larger than {MOST_BYTES >> 20} MiB. Cut it to one period.")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ArgumentError(f"{path} is an old or locked workbook. Save the log as CSV or xlsx.")
    return raw


def decoded(path: Path, raw: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    # A wrong guess at a code page can garble a name, but no number.
    for encoding in marked[:1] or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.removesuffix("\x1a")
    raise ArgumentError(f"{path} is not a text file. Save the log as CSV in UTF-8.")
