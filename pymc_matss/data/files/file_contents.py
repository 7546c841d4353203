"""A file's bytes and text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

_ZIP = b"PK\x03\x04"
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path) -> bytes:
    """The file's bytes, decompressed according to how they start, whatever the file's name."""
    contents = path.read_bytes()
    if contents.startswith(_OLD_OFFICE):
        raise ValueError(
            "This is an old .xls workbook, or one with a password. Save it as a plain .xlsx file."
        )
    if contents.startswith(_NETCDF):
        raise ValueError(
            "This is a netCDF file, not a table. Open a saved fit with matss.load, and a panel "
            "with xarray.load_dataarray."
        )
    try:
        for start, decompress in _DECOMPRESSORS.items():
            if contents.startswith(start):
                contents = decompress(contents)
        return _unzip(contents) if contents.startswith(_ZIP) else contents
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"The file is damaged or cut short ({error}). Download or save it again."
        ) from error


def is_workbook(contents: bytes) -> bool:
    """Whether the result of `read_bytes` is a workbook, the one archive that it leaves whole."""
    return contents.startswith(_ZIP)


def decode(contents: bytes, encoding: str | None) -> str:
    """The text. Unicode is recognised; a code page cannot be, and must be given."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if contents.startswith(mark))
    chosen = next(marked, encoding or _unmarked_encoding(contents))
    try:
        text = contents.decode(chosen)
    except (LookupError, TypeError) as error:
        raise ValueError(f'encoding must be one such as "cp1252", got {encoding!r}.') from error
    except UnicodeDecodeError as error:
        line = len(contents[: error.start + 1].splitlines())
        raise ValueError(
            f"Line {line} is not valid {chosen}: {contents.splitlines()[line - 1][:60]!r}. If this "
            'is a CSV file in a legacy code page, name it, as in encoding="cp1252" (Western '
            "Windows), or save the file as UTF-8."
        ) from error
    return text.rstrip("\x1a\0")  # the end-of-file marks of old programs


def _unzip(contents: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        names = [name for name in names if not name.endswith("/")]
        if "xl/workbook.xml" in names:
            return contents
        if len(names) != 1:
            raise ValueError(
                "Expected a CSV file, an .xlsx workbook or an archive of one file, got an archive "
                f"of {len(names)} files. Unpack it, and pass the file that holds the table."
            )
        return archive.read(names[0])


def _unmarked_encoding(contents: bytes) -> str:
    """In UTF-16, digits and separators have a zero as every other byte."""
    start = contents[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 8:
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"
