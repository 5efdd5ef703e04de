"""The file container: an uncompressed zip of a JSON header and ``.npy`` arrays."""

import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from dolfinx_rb._support import Array
from dolfinx_rb._support.errors import ModelFileError
from dolfinx_rb.online.checks import limits

FORMAT_VERSION = 5
_HEADER = "header.json"
_TYPES = {"f": "<f8", "c": "<c16", "i": "<i8"}
_DIRECTORY_BYTES = 90 * limits.ARRAYS  # A member's entry takes 46 bytes, its name, and up to 28.
_ARRAY_HEADER_BYTES = 1024
_DAMAGE = (
    zipfile.BadZipFile,
    ValueError,
    TypeError,
    LookupError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
)


class Content(NamedTuple):
    """What an archive holds: a JSON tree, the arrays that it refers to, and its format version."""

    tree: Any
    arrays: list[Array]
    version: int = FORMAT_VERSION


@contextmanager
def refusing(name: object, fault: str = "corrupt") -> Iterator[None]:
    """Raise ``ModelFileError``, with the cause, for what goes wrong in making sense of a file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ModelFileError:
        raise
    except limits.PastLimitError as error:
        raise ModelFileError(f"{name} is corrupt or past a limit: {error}") from error
    except _DAMAGE as error:
        raise ModelFileError(f"{name} is {fault}: {error}") from error


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    """Copy the group and the mode, as far as this user and this file system allow."""
    if draft.stat().st_gid != old.st_gid:
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is whole and on disk.

    It keeps the mode of the file that it replaces, and is never more open than that.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file")
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex}.tmp")
    old = target.stat() if target.exists() else None
    mode = old.st_mode & stat.S_IRWXU if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_permissions(old, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def header_of(kind: str, tree: Any, arrays: list[Array]) -> str:
    """Return the header of an archive, in ASCII."""
    header = {"format": f"dolfinx_rb {kind}", "version": FORMAT_VERSION, "arrays": len(arrays)}
    return json.dumps({**header, "content": tree})


def dump(file: IO[bytes], kind: str, tree: Any, arrays: list[Array]) -> None:
    """Write an archive to an open file."""
    with zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(zipfile.ZipInfo(_HEADER), header_of(kind, tree, arrays))
        for number, array in enumerate(arrays):
            with bundle.open(f"{number}.npy", "w", force_zip64=True) as member:
                plain = np.asarray(array, _TYPES[array.dtype.kind], order="C")
                npy.write_array(member, plain, version=(1, 0), allow_pickle=False)


class _DirectoryGuard:
    """A file that refuses a huge zip directory, all of which ``zipfile`` would index on opening."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.opening = file, True
        self.seek, self.tell, self.seekable = file.seek, file.tell, file.seekable

    def read(self, size: int = -1) -> bytes:
        if self.opening:
            limits.require_within(_DIRECTORY_BYTES, size, "the size of the zip directory in bytes")
        return self._file.read(size)


def _read_array(bundle: zipfile.ZipFile, name: str, file_size: int) -> Array:
    with bundle.open(name) as member:
        version, length = npy.read_magic(member), int.from_bytes(member.read(2), "little")
        if version != (1, 0) or length > _ARRAY_HEADER_BYTES:
            raise ValueError(f"{name} does not have a short header of .npy version 1.0")
        member.seek(npy.MAGIC_LEN)
        shape, by_columns, dtype = npy.read_array_header_1_0(member)
        held = bundle.getinfo(name).file_size - member.tell()
        if dtype.str not in _TYPES.values():
            raise ValueError(f"{name} holds values of type {dtype}")
        # Even in an empty array, an axis counts things that are somewhere in the file.
        longest = max(file_size, limits.AXIS_WITHOUT_DATA)
        if math.prod(shape) * dtype.itemsize != held or not all(0 <= k <= longest for k in shape):
            raise ValueError(f"{name} declares the shape {shape} but holds {held} bytes")
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)
        return array.copy(order="C") if by_columns else array


def _require_stored(bundle: zipfile.ZipFile, file_size: int) -> None:
    members = bundle.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it is compressed")
    if sum(max(member.file_size, member.compress_size) for member in members) > file_size:
        raise ValueError("it declares more data than it holds")


def require_within_limits(header_bytes: int, arrays: int) -> None:
    """Raise if an archive has too long a header, or too many arrays, to be read."""
    limits.require_within(limits.HEADER_BYTES, header_bytes, "the size of the header in bytes")
    limits.require_within(limits.ARRAYS, arrays, "the number of arrays")


def parse(file: IO[bytes], kind: str, name: object) -> Content:
    """Read an archive from an open file. Its arrays never take more than the file's size."""
    foreign = ModelFileError(f"{name} is not a dolfinx_rb {kind} file")
    if file.read(2) != b"PK":
        raise foreign
    size = file.seek(0, os.SEEK_END)
    guard: Any = _DirectoryGuard(file)
    with refusing(name, "truncated or corrupt"), zipfile.ZipFile(guard) as bundle:
        guard.opening = False
        if _HEADER not in bundle.namelist():
            raise foreign
        _require_stored(bundle, size)
        require_within_limits(bundle.getinfo(_HEADER).file_size, len(bundle.infolist()) - 1)
        header = json.loads(bundle.read(_HEADER))
        if not isinstance(header, dict) or header.get("format") != f"dolfinx_rb {kind}":
            raise foreign
        version, count = header.get("version"), header.get("arrays")
        if type(version) is not int or version < 1:
            raise ValueError("its version is not a positive integer")
        if version > FORMAT_VERSION:
            raise ModelFileError(
                f"{name} has format version {version}, newer than this release's "
                f"{FORMAT_VERSION}: upgrade dolfinx_rb"
            )
        if type(count) is not int or not 0 <= count < len(bundle.infolist()):
            raise ValueError("its number of arrays does not match its members")
        if "content" not in header:
            raise ValueError("its header has no content")
        arrays = [_read_array(bundle, f"{k}.npy", size) for k in range(count)]
        return Content(header["content"], arrays, version)


def write(path: str | os.PathLike[str], kind: str, tree: Any, arrays: list[Array]) -> None:
    """Write an archive atomically."""
    with replacing(path) as file:
        dump(file, kind, tree, arrays)


def read(path: str | os.PathLike[str], kind: str) -> Content:
    """Read an archive."""
    with open(path, "rb") as file:
        return parse(file, kind, path)
