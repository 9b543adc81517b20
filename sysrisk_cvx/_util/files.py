"""Paths, atomic writes and optional packages."""

import contextlib
import importlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from sysrisk_cvx._util import checks
from sysrisk_cvx.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


class MissingExtraError(InputError):
    """An optional package is not installed."""


def checked_path(path: Any, name: str = "path", suffixes: Collection[str] = ()) -> Path:
    """Return a path, which must have one of the `suffixes` if there are any."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{name} must be a path, not {checks.show(path)}.")
    result = Path(path).expanduser()
    if suffixes and result.suffix.lower() not in suffixes:
        raise InputError(f"{result}: the name must end in one of {', '.join(suffixes)}.")
    return result


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a draft file that takes the place of `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))  # write through a link, as open() would
    draft = target.with_name(f".sysrisk-{secrets.token_hex(8)}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device. Name a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(exist_ok=False)
        with draft.open("r+b") as handle:
            if target.exists():
                shutil.copymode(target, draft)
            yield draft
            os.fsync(handle.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. "
            "Close it if it is open, or choose another place."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def require_writable(folder: Path) -> None:
    """Refuse a folder that could not be made or written to, before any work is spent."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"The folder {folder} cannot be written: {error.strerror or error} ({nearest}). "
            "Name another folder."
        ) from None


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}. In a clone of sysrisk_cvx, run: "
            f'pip install ".[{extra}]"'
        ) from None
