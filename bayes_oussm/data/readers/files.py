"""Getting the bytes of a file within the limits, and telling its format and encoding."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import zlib
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from bayes_oussm.data.limits import check_file_size, check_memory, check_table
from bayes_oussm.data.readers.request import option
from bayes_oussm.errors import InputError

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_FORMATS = {
    b"PK\x03\x04": "excel",
    b"PAR1": "parquet",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or .csv",
    b"%PDF": "a PDF document, not a table",
    b"RDX": "an R data file. Write the table with write.csv",
    b"CDF\x05": "a CDF-5 file. Convert it with `nccopy -k nc4`",
    b'{"': "JSON, not a table. For a BIOM file, run `biom convert --to-tsv --header-key taxonomy`",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1252",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]
_CHUNK = 2**24


def open_file(path: Any) -> tuple[str, str, bytes | Path]:
    """The name, the format and the content of a path, of ``"-"`` or of an open file.

    An uncompressed NetCDF or Parquet file stays on disk, since only part of it may be wanted.
    """
    if not (isinstance(path, str | os.PathLike) or hasattr(path, "read")):
        raise InputError(
            f"Give the name of a file, not {type(path).__name__}. A model takes tables as they are."
        )
    name = "the input"
    try:
        if hasattr(path, "read"):
            content = _drain(path, name)
        elif str(path) == "-":
            name = "standard input"
            content = _drain(sys.stdin.buffer, name)
        else:
            path = Path(path).expanduser()
            name = path.name
            with path.open("rb") as stream:
                if path.is_file() and (kind := _format(stream.peek(8))) in ("netcdf", "parquet"):
                    return name, kind, path
                check_file_size(path.stat().st_size, name)
                check_memory(2 * path.stat().st_size, f"Reading {name}")
                content = _drain(stream, name)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    for magic, module in _COMPRESSED.items():
        if content.startswith(magic):
            try:
                content = _drain(module.open(io.BytesIO(content)), name)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{name} is damaged or cut short: {error}.") from error
    for magic, what in _FOREIGN.items():
        if content.startswith(magic):
            raise InputError(f"{name} is {what}.")
    return name, _format(content), content


def _format(start: bytes) -> str:
    return next((kind for magic, kind in _FORMATS.items() if start.startswith(magic)), "text")


def _drain(stream: IO[Any], name: str) -> bytes:
    """All of a stream, stopping as soon as it passes a limit."""
    chunks, size, lines = [], 0, 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size, lines = size + len(chunks[-1]), lines + chunks[-1].count(b"\n")
        check_file_size(size, name)
        check_table(max(lines - 1000, 0), 1, name)  # Titles and the header are no rows.
        check_memory(2 * size, f"Reading {name}")
    return b"".join(chunks)


def as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """Text as UTF-8 with Unix line ends, and a warning if its encoding had to be guessed."""
    warnings = []
    encoding = next((marked for mark, marked in _MARKS if content.startswith(mark)), encoding)
    if encoding is None and b"\0" in content[:400]:
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
        if not re.search(rb"\0[\r\n]|[\r\n]\0", content):
            encoding = None
    if encoding is None and not content.isascii():
        text = content.decode(errors="replace")
        bad = text.count("\ufffd") - content.count("\ufffd".encode())
        # Legacy text is hardly ever valid UTF-8 by chance, least of all for most of its characters.
        if bad and len(text) - len(text.encode("ascii", "ignore")) >= 4 * bad:
            content = text.encode()
            warnings.append(
                f"{name} has bytes that are not UTF-8 among others that are. They show as \ufffd."
            )
        elif bad:
            encoding = _code_page(content)
            warnings.append(
                f"{name} is not UTF-8 and was read as {encoding}. "
                f"If names look wrong, give {option('encoding')}."
            )
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except LookupError:
            raise InputError(f"{option('encoding')} names no known encoding: {encoding!r}.") from None
        except UnicodeError as error:
            raise InputError(
                f"{name} is not text in {encoding} ({error}). Give {option('encoding')}."
            ) from None
    if b"\0" in content:
        raise InputError(
            f"{name} holds zero bytes: it is damaged, or it is not text, Excel, Parquet or NetCDF."
        )
    content = content.replace(codecs.BOM_UTF8, b"").removesuffix(b"\x1a")
    if b"\r" in content:
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    return content, warnings


def _code_page(content: bytes) -> str:
    # Detectors need more text than a header has. Accents scattered among ASCII letters are Western.
    sample = b"\n".join(line for line in content[:_CHUNK].splitlines() if not line.isascii())[:20_000]
    if not re.search(rb"[\x80-\xff]{3}", sample):
        with contextlib.suppress(UnicodeDecodeError):
            content.decode("cp1252")
            return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(re.sub(rb"[\d.,;\t-]+", b" ", sample), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def require(module: str, extra: str, name: str) -> ModuleType:
    """An optional library, or the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {name} needs {module.partition('.')[0]}. "
            f'In a clone of bayes-oussm, run: pip install ".[{extra}]"'
        ) from error
