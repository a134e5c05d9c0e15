"""Getting the bytes of a file within the limits, and telling its format."""

from __future__ import annotations

import bz2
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
from typing import IO

from bayes_oussm.data.limits import check_file_size, check_memory, check_table
from bayes_oussm.errors import InputError
from bayes_oussm.readers.archives import unzip
from bayes_oussm.readers.request import File

FORMAT_NAMES = {
    "text": "a text file",
    "excel": "a workbook",
    "parquet": "Parquet",
    "netcdf": "a NetCDF file",
    "biom": "a BIOM table",
    "r": "an R data file",
    "stata": "a Stata file",
    "spss": "an SPSS file",
}
_COMPRESSED: dict[bytes, ModuleType] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)": bz2,
    rb"\xfd7zXZ": lzma,
}
_FORMATS = {
    rb"PAR1": "parquet",
    rb"\x89HDF|CDF[\x01\x02]": "netcdf",
    rb"RD[XAB][23]\r?\n|X\n\0\0\0|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n": "r",
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00": "stata",
    rb"\$FL[23]@\(#\)": "spss",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or .csv",
    b"%PDF": "a PDF document, not a table",
    b"CDF\x05": "a CDF-5 file. Convert it with `nccopy -k nc4`",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "a SAS data set. Export it as CSV, or for Stata or SPSS",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip, bzip2 or xz",
}
_CHUNK = 2**24


def open_file(path: File) -> tuple[str, str, bytes | Path]:
    """The name, the format and the content of a path, of ``"-"`` or of an open file.

    An uncompressed NetCDF, HDF5 or Parquet file stays on disk, since only part of it may be wanted.
    """
    if not (isinstance(path, str | os.PathLike) or hasattr(path, "read")):
        raise InputError(
            f"Give the name of a file, not {type(path).__name__}. A model takes tables as they are."
        )
    name = "the input"
    try:
        if not isinstance(path, str | os.PathLike):
            content = _drain(path, name)
        elif str(path) == "-":
            name = "standard input"
            content = _drain(sys.stdin.buffer, name)
        else:
            path = Path(path).expanduser()
            name = path.name
            with path.open("rb") as stream:
                if path.is_file() and (kind := _format(stream.peek(8))) in ("netcdf", "parquet"):
                    return name, "biom" if _is_biom(path) else kind, path
                check_file_size(path.stat().st_size, name)
                check_memory(2 * path.stat().st_size, f"Reading {name}")
                content = _drain(stream, name)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    for magic, module in _COMPRESSED.items():
        if re.match(magic, content):
            try:
                content = _drain(module.open(io.BytesIO(content)), name)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{name} is damaged or cut short: {error}.") from error
    if content.startswith(b"PK\x03\x04"):
        inner = unzip(name, content)
        if inner is None:
            return name, "excel", content
        if inner.startswith(b"PK\x03\x04"):
            raise InputError(f"{name} is an archive within an archive. Unpack it first.")
        content = inner
        check_table(max(content.count(b"\n") - 1000, 0) * (_format(content) == "text"), 1, name)
    if re.match(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?{\s*"', content):
        if not all(key in content for key in (b'"rows"', b'"columns"', b'"data"')):
            raise InputError(f"{name} is JSON, but no BIOM table. Write the table as CSV.")
        return name, "biom", content
    if content[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{name} is a tar archive. Give one of the tables in it.")
    for magic, what in _FOREIGN.items():
        if content.startswith(magic):
            raise InputError(f"{name} is {what}.")
    return name, "biom" if _is_biom(content) else _format(content), content


def _is_biom(content: bytes | Path) -> bool:
    """NetCDF and BIOM are both HDF5. The reader of NetCDF names a file that is damaged."""
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as stream:
        if stream.read(4) != b"\x89HDF":
            return False
        import h5py

        try:
            with h5py.File(stream) as file:
                return "observation/ids" in file and "sample/ids" in file
        except (OSError, RuntimeError, KeyError, ValueError, OverflowError):
            return False


def _format(start: bytes) -> str:
    return next((kind for magic, kind in _FORMATS.items() if re.match(magic, start)), "text")


def _drain(stream: IO[bytes] | IO[str], name: str) -> bytes:
    """All of a stream, stopping as soon as it passes a limit."""
    chunks, size, lines = [], 0, 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size, lines = size + len(chunks[-1]), lines + chunks[-1].count(b"\n")
        check_file_size(size, name)
        check_table(max(lines - 1000, 0) * (_format(chunks[0]) == "text"), 1, name)  # Titles are no rows.
        check_memory(2 * size, f"Reading {name}")
    return b"".join(chunks)


def require(module: str, extra: str, name: str) -> ModuleType:
    """An optional library, or the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {name} needs {module.partition('.')[0]}. "
            f'In a clone of bayes-oussm, run: pip install ".[{extra}]"'
        ) from error
