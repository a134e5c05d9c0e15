"""Zip archives: workbooks, QIIME 2's artifacts, and one zipped table. Nothing is unpacked to disk."""

from __future__ import annotations

import io
import lzma
import re
import zipfile
import zlib

from bayes_oussm.data.limits import check_file_size, check_memory
from bayes_oussm.data.names import listing
from bayes_oussm.errors import InputError

_ARTIFACT = re.compile(r"[^/]+/metadata\.yaml")
_PAYLOAD = re.compile(r"[^/]+/data/(?:feature-table\.biom|taxonomy\.tsv|metadata\.tsv)")
# zipfile raises RuntimeError for a password, or for a compression that it lacks.
_DAMAGE = (zipfile.BadZipFile, OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError)


def unzip(name: str, content: bytes) -> bytes | None:
    """The table in an archive; None if the archive is an Excel workbook, whose size is then checked."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = [x for x in archive.infolist() if not (x.is_dir() or x.filename.startswith("__MACOSX/"))]
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names:
            _check_size(name, members, copies=4)
            return None
        if "mimetype" in names:
            raise InputError(f"{name} is an OpenDocument file. Save it as .xlsx or .csv.")
        if about := next(filter(_ARTIFACT.fullmatch, names), None):
            members = [member for member in members if _PAYLOAD.fullmatch(member.filename)]
            if not members:
                kind = re.search(r"(?m)^type: *(.{1,80})", archive.open(about).read(4000).decode())
                raise InputError(
                    f"{name} is a QIIME 2 file of the type {kind[1] if kind else 'unknown'!r}, "
                    "where a FeatureTable, or a FeatureData[Taxonomy] for --taxonomy, is needed."
                )
        if len(members) != 1:
            raise InputError(f"{name} is a zip archive of {listing(names, most=4)}. Give one table.")
        _check_size(name, members, copies=2)
        # Without a size, zipfile would inflate all of a member that understates its own.
        return archive.open(members[0]).read(members[0].file_size + 1)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} is not an Excel workbook or a QIIME 2 artifact, or it is damaged ({error})."
        ) from error


def _check_size(name: str, members: list[zipfile.ZipInfo], copies: int) -> None:
    size = sum(member.file_size for member in members)
    check_file_size(size, name)
    check_memory(copies * size, f"Reading {name}")
    if any(x.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for x in members):
        # zipfile cannot bound what the other methods expand to.
        raise InputError(f"{name} is zipped by an unusual method. Unpack it, or zip it in the usual way.")
