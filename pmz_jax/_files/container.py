"""The file itself: a zip of a JSON manifest and `.npy` arrays, written atomically."""

import errno
import hashlib
import json
import math
import os
import secrets
import shutil
import stat
import zipfile
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy

Node: TypeAlias = dict[str, Any]
"""An object in the manifest."""

FORMAT = "pmz_jax"
VERSION = 5
_MANIFEST = "manifest.json"
_DTYPES = ("<f4", "<f8", "<i4", "<u4", "|b1")
_MAX_MANIFEST = 2**26


def _digest(tree: Node, arrays: list[np.ndarray]) -> str:
    layout = [tree, [[a.dtype.str, a.shape] for a in arrays]]
    digest = hashlib.sha256(json.dumps(layout, sort_keys=True).encode())
    for array in arrays:
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _write(file: IO[bytes], tree: Node, arrays: list[np.ndarray]) -> None:
    arrays = [np.asarray(a, a.dtype.newbyteorder("<"), order="C") for a in arrays]
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "arrays": len(arrays),
        "sha256": _digest(tree, arrays),
        "object": tree,
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, (1, 0), allow_pickle=False)


def write(path: str, tree: Node, arrays: list[np.ndarray]) -> None:
    """Replace `path` in one step, so that it is always the old file or the new."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:  # A pipe or a device must not be replaced.
            return _write(file, tree, arrays)
    target = os.path.realpath(path)
    # Renaming needs only the directory's permission, and root may write anything, so a
    # read-only file is looked for here.
    if os.path.exists(target) and not (
        os.access(target, os.W_OK) and os.stat(target).st_mode & 0o222
    ):
        raise PermissionError(errno.EACCES, "The file is read-only", path)
    draft = os.path.join(os.path.dirname(target), f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if os.path.exists(target):
                shutil.copymode(target, draft)
            _write(file, tree, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, path) from error
    finally:
        if os.path.exists(draft):
            os.remove(draft)


def read(path: str) -> tuple[Node, list[np.ndarray]]:
    """The tree and the arrays of a file. Nothing larger than the file is allocated."""
    with open(path, "rb") as file:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode) or file.read(2) != b"PK":
            cause = "it is empty" if status.st_size == 0 else "it is not a pmz_jax file"
            raise unreadable(path, cause)
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, status.st_size)
        except _Refused as error:
            raise unreadable(path, str(error)) from None
        # A damaged zip fails in zipfile, json or NumPy with any of a dozen types.
        except Exception as error:
            if isinstance(error, MemoryError):
                raise
            raise unreadable(path, f"it is cut short or damaged ({error})") from error


def unreadable(path: str, cause: str) -> ValueError:
    return ValueError(f"Cannot load '{path}': {cause}.")


class _Refused(Exception):
    pass


def _read(archive: zipfile.ZipFile, size: int) -> tuple[Node, list[np.ndarray]]:
    if _MANIFEST not in archive.namelist():
        raise _Refused("it has no manifest, so it is not a pmz_jax file")
    if archive.getinfo(_MANIFEST).file_size > _MAX_MANIFEST:
        raise _Refused("its manifest declares an absurd size")
    manifest = json.loads(archive.read(_MANIFEST))
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise _Refused("it is not a pmz_jax file")
    if (version := manifest["version"]) not in range(1, VERSION + 1):
        raise _Refused(
            f"it has format version {version}, but this release reads versions "
            f"1 to {VERSION}. For a newer file, upgrade pmz-jax"
        )
    declared = sum(member.file_size for member in archive.infolist())
    if declared > size:
        raise _Refused(
            f"it declares a size of {declared:,} bytes but has only {size:,}, so it is "
            "damaged or was compressed"
        )
    arrays = [_read_array(archive, f"{n}.npy") for n in range(manifest["arrays"])]
    if _digest(manifest["object"], arrays) != manifest["sha256"]:
        raise _Refused("it is damaged: its contents do not match its checksum")
    return manifest["object"], arrays


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        npy.read_magic(member)
        shape, fortran, dtype = npy.read_array_header_1_0(member)
        if dtype.str not in _DTYPES or fortran:
            raise _Refused(f"{name} has dtype {dtype}, which the format does not use")
        held = archive.getinfo(name).file_size - member.tell()
        if math.prod(shape) * dtype.itemsize != held:
            raise _Refused(
                f"{name} declares the shape {shape}, but its size is {held:,} bytes"
            )
        return np.frombuffer(member.read(), dtype).reshape(shape)
