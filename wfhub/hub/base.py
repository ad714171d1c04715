"""A base: shared weights and their description. docs/formats.md specifies the folder."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util
from pydantic import Field

from wfhub.ansatz.model import Ansatz, Weights, count_weights
from wfhub.ansatz.settings import AnsatzSettings
from wfhub.errors import InputError, quoted
from wfhub.files import pack_arrays, read_limited, to_json, unpack_arrays, write_atomically
from wfhub.orbitals.system import placeholder_system
from wfhub.schema import Schema, read_versioned

FORMAT_VERSION = 1
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,95}$"
CONFIG, WEIGHTS, CARD = "config.json", "model.safetensors", "README.md"
_MAX_HEADER_BYTES = 1_000_000


class TrainedGeometry(Schema):
    name: str
    energy: float
    energy_error: float
    casscf_energy: float


class BaseConfig(Schema):
    format_version: int = FORMAT_VERSION
    name: str = Field(pattern=NAME_PATTERN)
    ansatz: AnsatzSettings
    parts: list[str] = Field(min_length=1)
    elements: list[str]
    weights_sha256: str
    recipe: dict[str, Any]
    training_set: list[TrainedGeometry]
    steps: int
    training_samples: int
    seconds: float
    device: str
    versions: dict[str, str]


@dataclass(frozen=True, eq=False)
class Base:
    """Pretrained weights that fit any molecule. Get one from `load_base`."""

    name: str
    elements: tuple[str, ...]
    parameters: int
    path: Path
    _config: BaseConfig = field(repr=False)
    _weights: Weights = field(repr=False)


def contents(base: Base) -> tuple[BaseConfig, Weights]:
    """For use inside wfhub: the layout of neither is promised to users."""
    return base._config, base._weights


def write_base(folder: Path, weights: Weights, **facts: Any) -> BaseConfig:
    content = pack_arrays(traverse_util.flatten_dict(weights, sep="/"))
    digest = hashlib.sha256(content).hexdigest()
    config = BaseConfig(parts=sorted(weights), weights_sha256=digest, **facts)
    folder.mkdir(exist_ok=True)
    write_atomically(folder / WEIGHTS, content)
    write_atomically(folder / CONFIG, to_json(config.model_dump()))
    return config


def read_base(folder: Path) -> Base:
    """Checks everything, so that a damaged base can never pass for a trained one."""
    config = BaseConfig.parse(read_versioned(folder / CONFIG, FORMAT_VERSION), str(folder / CONFIG))
    expected = Ansatz(config.ansatz).shapes(placeholder_system())
    for part in set(config.parts) - (expected.keys() - {"heads"}):
        raise InputError(f"{folder / CONFIG} lists {quoted(part)}, which is not a shared part.")
    expected = {part: expected[part] for part in config.parts}
    content = read_limited(folder / WEIGHTS, 4 * count_weights(expected) + _MAX_HEADER_BYTES)
    try:
        if hashlib.sha256(content).hexdigest() != config.weights_sha256:
            raise ValueError(f"its SHA-256 is not the one in {CONFIG}")
        arrays = unpack_arrays(content)
        if _layout(arrays) != _layout(traverse_util.flatten_dict(expected, sep="/")):
            raise ValueError(f"its arrays do not fit the architecture in {CONFIG}")
        if not arrays or not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds no weights, or weights that are not finite")
    except ValueError as error:
        raise InputError(f"{folder / WEIGHTS} is damaged: {error}. Get a new copy.") from None
    weights = traverse_util.unflatten_dict(arrays, sep="/")
    return Base(
        config.name, tuple(config.elements), count_weights(weights), folder, config, weights
    )


def _layout(arrays: dict[str, Any]) -> dict[str, Any]:
    return jax.tree.map(lambda array: (array.shape, array.dtype), arrays)
