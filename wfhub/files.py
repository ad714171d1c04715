"""Writing files atomically, and arrays without pickle."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from wfhub.errors import InputError

_CHECKSUM = "sha256"


def write_atomically(path: Path, content: bytes | str) -> None:
    """After a crash or a full disk, `path` holds all of the old content or all of the new."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """What a killed writer left. Only the holder of the folder's lock may call this."""
    for partial in folder.glob(".*.partial"):
        partial.unlink(missing_ok=True)


def to_json(value: Any) -> str:
    return json.dumps(value, indent=1, allow_nan=False) + "\n"


def read_limited(path: Path, limit: int) -> bytes:
    """A user's file, refused if it is missing, unreadable or longer than `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    return content


def pack_arrays(arrays: dict[str, Any]) -> bytes:
    # safetensors silently scrambles an array that is not in C order.
    return safetensors.numpy.save({name: np.asarray(x, order="C") for name, x in arrays.items()})


def unpack_arrays(content: bytes) -> dict[str, np.ndarray]:
    """Raises ValueError if the content is damaged."""
    try:
        return safetensors.numpy.load(content)
    except (safetensors.SafetensorError, KeyError) as error:
        raise ValueError(f"it is not a safetensors file that NumPy can read ({error})") from None


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Writes a safetensors file that carries its own checksum."""
    write_atomically(path, pack_arrays(arrays | {_CHECKSUM: _checksum(arrays)}))


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """Raises OSError if the file cannot be read, and ValueError if it is damaged."""
    arrays = unpack_arrays(path.read_bytes())
    if not np.array_equal(arrays.pop(_CHECKSUM, []), _checksum(arrays)):
        raise ValueError("its checksum does not match")
    return arrays


def _checksum(arrays: dict[str, Any]) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        array = np.asarray(arrays[name])
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)
