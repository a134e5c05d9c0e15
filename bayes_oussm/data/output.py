"""Writing files so that nothing is lost."""

from __future__ import annotations

import glob
import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from bayes_oussm.errors import InputError


def check_output(path: str | Path, *, overwrite: bool, hint: str = "--overwrite") -> Path:
    """The real path of a file that may be written. Cheap, so call it before the work as well."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(
            f"{path} is {'a folder' if target.is_dir() else 'not a regular file'}. Give the name of a file."
        )
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or replace it with {hint}.")
    probe = _beside(target)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {target.parent}: {error.strerror}.") from None
    return target


def open_directory(directory: str | os.PathLike[str] | None) -> Path | None:
    """The folder for results, made if need be, and known to be writable before any work is done."""
    if directory is None:
        return None
    if not isinstance(directory, str | os.PathLike):
        raise InputError(f"directory must be the path of a folder, not {directory!r}.")
    folder = Path(directory).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {folder} as a folder for results: {error.strerror}.") from None
    return check_output(folder / "result.json", overwrite=True).parent


def write_whole(target: Path, content: bytes | memoryview) -> None:
    """Replace `target` in one step. After a kill or a full disk, it is either as it was or complete."""
    draft = _beside(target)
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Any earlier file of that name is unchanged."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def drafts_of(targets: Iterable[Path]) -> list[Path]:
    """What writers of these files have left when they were killed."""
    return [draft for x in targets for draft in x.parent.glob(f".{glob.escape(x.name)}.{'?' * 8}.part")]


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
