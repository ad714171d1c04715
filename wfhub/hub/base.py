"""A base: shared weights and their description. docs/formats.md specifies the folder."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from flax import traverse_util
from pydantic import Field

from wfhub.ansatz.model import Ansatz, Weights, count_weights
from wfhub.ansatz.settings import HEADS, AnsatzSettings
from wfhub.errors import InputError, quoted
from wfhub.files import pack_arrays, read_limited, to_json, unpack_arrays, write_atomically
from wfhub.hub.finetuning import FineTuning
from wfhub.hub.migration import ansatz_of_format_1, settings_of_format_1
from wfhub.orbitals.system import placeholder_system
from wfhub.schema import Schema, read_versioned

FORMAT_VERSION = 4
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,95}$"
LICENSE_PATTERN = r"^[a-z0-9.+-]{1,40}$"
CONFIG, WEIGHTS, CARD = "config.json", "model.safetensors", "README.md"
MAX_CARD_BYTES = 5_000_000
_MAX_HEADER_BYTES = 1_000_000

Element = Annotated[str, Field(pattern=r"^[A-Z][a-z]?$")]


class Parent(Schema):
    """What a run started from. `source` is a bundled name or owner/name@commit, never a path."""

    name: str
    weights_sha256: str
    parts: list[str]
    elements: list[Element]
    source: str | None = None
    ecp: bool = False


class StatedReference(Schema):
    energy: float
    method: str
    source: str


class TrainedGeometry(Schema):
    name: str
    symbols: list[Element]
    coords: list[list[float]]
    charge: int
    spin: int
    energy: float
    energy_error: float
    local_energy_std: float | None = None
    casscf_energy: float
    reference: StatedReference | None = None


class FineTunedGeometry(TrainedGeometry):
    training_samples: int


class BaseConfig(Schema):
    format_version: int = FORMAT_VERSION
    name: str = Field(pattern=NAME_PATTERN)
    description: str = Field(default="", max_length=2000)
    license: str | None = Field(default=None, pattern=LICENSE_PATTERN)
    ansatz: AnsatzSettings
    ecp: bool = False
    finetuning: FineTuning = FineTuning()
    parts: list[str] = Field(min_length=1)
    elements: list[Element] = Field(min_length=1, max_length=118)
    weights_sha256: str
    seal: str | None = None
    parent: Parent | None = None
    # Weights that were saved from a wavefunction have none of the rest.
    command: str = ""
    recipe: dict[str, Any] = Field(default_factory=dict)
    training_set: list[TrainedGeometry] = Field(default_factory=list)
    held_out: list[TrainedGeometry] = Field(default_factory=list)
    finetuned: list[FineTunedGeometry] = Field(default_factory=list)
    seed: int = 0
    steps: int = 0
    training_samples: int = 0
    seconds: float = 0.0
    device: str = ""
    versions: dict[str, str] = Field(default_factory=dict)

    @property
    def fitting_seal(self) -> str:
        """Ties the energies to the weights, so that an edit of either by hand shows."""
        energies = [row.energy for row in (*self.training_set, *self.held_out, *self.finetuned)]
        return hashlib.sha256(f"{self.weights_sha256} {energies}".encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class Base:
    """Checked weights. `source` is a bundled name, or owner/name@commit on the Hub."""

    name: str
    elements: tuple[str, ...]
    parameters: int
    path: Path
    source: str | None
    _config: BaseConfig = field(repr=False)
    _weights: Weights = field(repr=False)


def contents(base: Base) -> tuple[BaseConfig, Weights]:
    """For use inside wfhub: the layout of neither is promised to users."""
    return base._config, base._weights


def has_heavy_atoms(elements: Iterable[str]) -> bool:
    """Whether any has a core, so that it matters how cores are treated."""
    return not set(elements) <= {"H", "He"}


def weights_digest(weights: Weights) -> str:
    return hashlib.sha256(_packed(weights)).hexdigest()


def write_base(folder: Path, weights: Weights, **facts: Any) -> BaseConfig:
    own = {"parts": sorted(weights), "weights_sha256": weights_digest(weights)}
    config = BaseConfig.parse(facts | own, str(folder))
    config = config.model_copy(update={"seal": config.fitting_seal})
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / WEIGHTS, _packed(weights))
    write_atomically(folder / CONFIG, to_json(config.model_dump()))
    return config


def read_config(folder: Path, label: str | None = None) -> BaseConfig:
    """`label` names the base in messages, in place of its folder."""
    label = label or str(folder)
    stored = read_versioned(folder / CONFIG, FORMAT_VERSION, "base", label)
    if stored["format_version"] == 1:
        stored |= {
            "format_version": 2,
            "ansatz": ansatz_of_format_1(stored.get("ansatz")),
            "recipe": settings_of_format_1(stored.get("recipe")),
            "finetuning": {"radial": "gaussian"},
        }
    config = BaseConfig.parse(stored, label)
    for part in set(config.parts) - (set(config.ansatz.parts()) - {HEADS}):
        raise InputError(f"{label}: {CONFIG} lists {quoted(part)}, which is not a shared part.")
    return config


def weights_limit(config: BaseConfig) -> int:
    """The most bytes that the weights of this architecture can take."""
    return 4 * count_weights(_shapes(config)) + _MAX_HEADER_BYTES


def read_base(folder: Path, source: str | None = None) -> Base:
    """Checks everything, so that a damaged base can never pass for a trained one."""
    config = read_config(folder, source)
    content = read_limited(folder / WEIGHTS, weights_limit(config))
    try:
        if hashlib.sha256(content).hexdigest() != config.weights_sha256:
            raise ValueError(f"its SHA-256 is not the one in {CONFIG}")
        arrays = unpack_arrays(content)
        if _layout(arrays) != _layout(traverse_util.flatten_dict(_shapes(config), sep="/")):
            raise ValueError(f"its arrays do not fit the architecture in {CONFIG}")
        if not arrays or not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds no weights, or weights that are not finite")
    except ValueError as error:
        raise InputError(f"{folder / WEIGHTS} is damaged: {error}. Get a new copy.") from None
    weights = traverse_util.unflatten_dict(arrays, sep="/")
    return Base(
        config.name, tuple(config.elements), count_weights(weights), folder, source, config, weights
    )


def _shapes(config: BaseConfig) -> Weights:
    shapes = Ansatz(config.ansatz).shapes(placeholder_system())
    return {part: shapes[part] for part in config.parts}


def _packed(weights: Weights) -> bytes:
    return pack_arrays(traverse_util.flatten_dict(weights, sep="/"))


def _layout(arrays: dict[str, Any]) -> dict[str, Any]:
    return jax.tree.map(lambda array: (array.shape, array.dtype), arrays)
