"""The file container: an uncompressed zip of a JSON header and ``.npy`` arrays."""

import json
import math
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dolfinx_rb._support import Array

FORMAT_VERSION = 1
_HEADER = "header.json"
_TYPES = {"f": "<f8", "c": "<c16", "i": "<i8"}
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


class ModelFileError(ValueError):
    """A model file or checkpoint is foreign, damaged, too new, or of another problem."""


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file")
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def dump(file: IO[bytes], kind: str, tree: Any, arrays: list[Array]) -> None:
    """Write an archive to an open file."""
    header = {"format": f"dolfinx_rb {kind}", "version": FORMAT_VERSION, "arrays": len(arrays)}
    with zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(zipfile.ZipInfo(_HEADER), json.dumps({**header, "content": tree}))
        for number, array in enumerate(arrays):
            with bundle.open(f"{number}.npy", "w", force_zip64=True) as member:
                plain = np.asarray(array, _TYPES[array.dtype.kind], order="C")
                npy.write_array(member, plain, version=(1, 0), allow_pickle=False)


def _read_array(bundle: zipfile.ZipFile, name: str) -> Array:
    with bundle.open(name) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        held = bundle.getinfo(name).file_size - member.tell()
        if dtype.str not in _TYPES.values():
            raise ValueError(f"{name} holds values of type {dtype}")
        if math.prod(shape) * dtype.itemsize != held or max(shape, default=0) > max(held, 1 << 31):
            raise ValueError(f"{name} declares the shape {shape} but holds {held} bytes")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def parse(file: IO[bytes], kind: str, name: object) -> tuple[Any, list[Array]]:
    """Read an archive from an open file, never allocating more than the file's size."""
    foreign = ModelFileError(f"{name} is not a dolfinx_rb {kind} file")
    if file.read(2) != b"PK":
        raise foreign
    size = file.seek(0, os.SEEK_END)
    try:
        with zipfile.ZipFile(file) as bundle:
            if _HEADER not in bundle.namelist():
                raise foreign
            if sum(member.file_size for member in bundle.infolist()) > size:
                raise ValueError("it is compressed, or declares more data than it holds")
            if any(member.compress_type != zipfile.ZIP_STORED for member in bundle.infolist()):
                raise ValueError("it is compressed")
            header = json.loads(bundle.read(_HEADER))
            if not isinstance(header, dict) or header.get("format") != f"dolfinx_rb {kind}":
                raise foreign
            if header["version"] > FORMAT_VERSION:
                raise ModelFileError(
                    f"{name} has format version {header['version']}, newer than this release's "
                    f"{FORMAT_VERSION}: upgrade dolfinx_rb"
                )
            arrays = [_read_array(bundle, f"{k}.npy") for k in range(header["arrays"])]
            return header["content"], arrays
    except ModelFileError:
        raise
    except _DAMAGE as error:
        raise ModelFileError(f"{name} is truncated or corrupt: {error}") from error


def write(path: str | os.PathLike[str], kind: str, tree: Any, arrays: list[Array]) -> None:
    """Write an archive atomically."""
    with replacing(path) as file:
        dump(file, kind, tree, arrays)


def read(path: str | os.PathLike[str], kind: str) -> tuple[Any, list[Array]]:
    """Read an archive."""
    with open(path, "rb") as file:
        return parse(file, kind, path)
