"""Reading users' files, and writing ours atomically and without pickle."""

import csv
import hashlib
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from boltons.fileutils import atomic_save
from bs4 import UnicodeDammit

from wfhub.errors import InputError, warn

_CHECKSUM = "sha256"


def write_atomically(path: Path, content: bytes | str) -> None:
    """After a crash or a full disk, `path` holds all of the old content or all of the new."""
    with atomic_save(str(path), overwrite_part=True) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def to_json(value: Any) -> str:
    return json.dumps(value, indent=1, allow_nan=False) + "\n"


def csv_text(header: Iterable[str], rows: Iterable[list[Any]]) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
        return f"'{value}" if risky else value

    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows([header, *(map(cell, row) for row in rows)])
    return table.getvalue()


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


def read_text(path: Path, limit: int, keeps_words: bool = False) -> str:
    """With plain line ends. One legacy code page looks like another, which garbles kept words."""
    content = read_limited(path, limit)
    found = UnicodeDammit(content, user_encodings=[json.detect_encoding(content), "cp1252", "l1"])
    if keeps_words and not (found.original_encoding or "utf").startswith("utf"):
        warn(f"{path} is not UTF-8, so letters beyond ASCII may be misread. Save it as UTF-8.")
    return re.sub("\r+\n|\r", "\n", found.unicode_markup or "")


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
