"""Opens a log: unpacks it and decodes it."""

import bz2
import codecs
import functools
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO

from jaxregen._base.errors import ArgumentError

MOST_BYTES = 256 * 2**20
ZIP = b"PK\x03\x04"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How each kind of compressed file begins. bzip2 gives its level, and then the mark of a block or of
# the end. The old format of LZMA has no mark, but its tools always write these settings.
_PACKED = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ|\x5d\x00\x00": lzma.open,
}
_NOT_READ = {
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"\x04\x22\x4d\x18": "LZ4",
    rb"\x1f\x9d": "compress",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a": "RAR",
    rb"(?s).{257}ustar(\x0000|  \x00)": "tar",
}


def contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ArgumentError(f"Cannot read {path}: {error.strerror}.") from None
    opener = next((opener for mark, opener in _PACKED.items() if re.match(mark, raw)), None)
    if raw.startswith(ZIP):
        opener = functools.partial(_unzipped, path)
    if opener is not None and len(raw) <= MOST_BYTES:
        try:
            with opener(io.BytesIO(raw)) as file:
                raw = file.read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.error, RuntimeError):
            raise ArgumentError(
                f"{path} is packed, but is locked, damaged or cut short. Save the log as CSV."
            ) from None
    if len(raw) > MOST_BYTES:
        raise ArgumentError(f"{path} is larger than {MOST_BYTES >> 20} MiB. Cut it to one period.")
    for mark, tool in _NOT_READ.items():
        if re.match(mark, raw):
            raise ArgumentError(f"{path} is packed with {tool}. Unpack it, and give the log in it.")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ArgumentError(f"{path} is an old or locked workbook. Save the log as CSV or xlsx.")
    return raw


def _unzipped(path: Path, packed: IO[bytes]) -> IO[bytes]:
    """The one file in a zip archive. A workbook is such an archive too, and stays as it is."""
    archive = zipfile.ZipFile(packed)
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if {"[Content_Types].xml", "mimetype"} & set(names) or any(n.startswith("xl/") for n in names):
        packed.seek(0)
        return packed
    if len(names) != 1:
        raise ArgumentError(f"{path} is a zip of {len(names)} files. Unpack it, and give one log.")
    return archive.open(names[0])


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
