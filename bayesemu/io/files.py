"""Opening and writing files, with plain errors and no half-written results."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesemu.errors import InputError

PathLike = str | os.PathLike[str]

MOST_TABLE_BYTES = 512 * 2**20


def check_readable(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file} is a folder. Give the path of a file.")
    if not file.exists():
        raise InputError(f"{file} does not exist. Check the path.")
    if not os.access(file, os.R_OK):
        raise InputError(f"{file} cannot be read. Check its permissions.")
    return file


def check_size(file: Path) -> Path:
    if (size := file.stat().st_size) > MOST_TABLE_BYTES:
        raise InputError(
            f"{file} has {size / 2**20:,.0f} MB, and reading it would need about "
            f"{12 * size / 2**30:.0f} GB of memory. The limit is {MOST_TABLE_BYTES // 2**20} MB. "
            "Save it as NetCDF or .npy."
        )
    return file


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Call before slow work, so that it is not lost for want of a place to put it."""
    file = Path(path).expanduser()
    if file.exists() and not file.is_file():
        raise InputError(f"Cannot write {file}: it is a folder or a device. Give a file's name.")
    if not file.parent.is_dir():
        raise InputError(
            f"Cannot write {file}: the folder {file.parent} does not exist. Create it."
        )
    if file.exists() and any(Path(other).exists() and file.samefile(other) for other in inputs):
        raise InputError(f"{file} is one of the input files. Choose another name for the output.")
    with _beside(file):
        return file


@contextmanager
def _beside(file: Path) -> Iterator[Path]:
    """A temporary file in the same folder, where a rename onto `file` is atomic."""
    temporary = file.resolve().with_name(f".{secrets.token_hex(6)}.partial{file.suffix}")
    try:
        temporary.touch(exist_ok=False)
        try:
            yield temporary
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {file}: {error.strerror or error}. Any earlier file is unchanged. "
            "Check the free space and the permissions, or choose another place."
        ) from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path, which becomes `path` only if the block finishes."""
    file = check_writable(path)
    with _beside(file) as temporary:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if file.exists():
            temporary.chmod(file.stat().st_mode)
        temporary.replace(file.resolve())
