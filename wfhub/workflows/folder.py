"""A run's folder. docs/formats.md specifies it."""

import contextlib
import csv
import io
import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import filelock
from flax import traverse_util

from wfhub.errors import InputError
from wfhub.files import load_arrays, save_arrays, to_json, write_atomically
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.system import System, from_arrays, to_arrays
from wfhub.schema import Schema, read_versioned
from wfhub.training.settings import Settings
from wfhub.training.state import Record, State, load_checkpoint, save_checkpoint
from wfhub.workflows.options import PathText

FORMAT_VERSION = 1
SETTINGS, ORBITALS, STATE = "settings.json", "orbitals.safetensors", "wavefunction.safetensors"
RESULT, HISTORY, PLOT, BASE = "result.json", "history.csv", "convergence.png", "base"


class StoredMolecule(Schema):
    symbols: list[str]
    coords: list[list[float]]
    charge: int
    spin: int
    name: str


class Parent(Schema):
    """The base that a run started from. The run needs nothing more of it."""

    name: str
    weights_sha256: str
    parts: list[str]


class Manifest(Schema):
    format_version: int = FORMAT_VERSION
    command: Literal["train", "finetune", "pretrain"]
    settings: Settings
    molecules: list[StoredMolecule]
    base: Parent | None = None
    recipe: dict[str, Any] | None = None  # its keys beyond the settings

    def molecule(self, index: int) -> Molecule:
        return Molecule(**self.molecules[index].model_dump())


@dataclass(frozen=True)
class Baseline:
    """A geometry's orbitals, with what CASSCF reported."""

    system: System
    facts: dict[str, Any]


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @staticmethod
    def create(out: PathText | None, label: str, manifest: Manifest) -> "RunFolder":
        """Claims an empty or new folder; by default the first free one under runs/."""
        stem = re.sub(r"[^A-Za-z0-9+.-]+", "_", label).strip(".")[:60]
        numbered = (Path("runs") / f"{stem}-{number}" for number in itertools.count(1))
        for path in numbered if out is None else [Path(out).expanduser()]:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                with contextlib.suppress(FileExistsError):
                    path.mkdir(exist_ok=True)
                    if not any(path.iterdir()):
                        # Exclusive creation settles a race between two processes.
                        (path / SETTINGS).touch(exist_ok=False)
                        RunFolder(path).write_manifest(manifest)
                        return RunFolder(path)
            except OSError as error:
                raise InputError(
                    f"Cannot make {path}: {error.strerror}. Choose another --out."
                ) from None
        raise InputError(
            f"{out} is already in use, and is never overwritten. Choose another --out."
        )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        try:
            lock = filelock.FileLock(self.path / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"Another process is writing {self.path}. Wait for it.") from None
        with lock:
            yield

    def write_manifest(self, manifest: Manifest) -> None:
        write_atomically(self.path / SETTINGS, to_json(manifest.model_dump()))

    def read_manifest(self) -> Manifest:
        path = self.path / SETTINGS
        if not path.exists():
            raise InputError(f"{self.path} is not a run: it has no {SETTINGS}.")
        return Manifest.parse(read_versioned(path, FORMAT_VERSION), str(path))

    def write_baselines(self, baselines: list[Baseline]) -> None:
        tree = {
            str(index): {"system": to_arrays(baseline.system), "facts": baseline.facts}
            for index, baseline in enumerate(baselines)
        }
        save_arrays(self.path / ORBITALS, traverse_util.flatten_dict(tree, sep="/"))

    def read_baselines(self) -> list[Baseline]:
        with self._reading(ORBITALS) as path:
            tree = traverse_util.unflatten_dict(load_arrays(path), sep="/")
        return [
            Baseline(
                from_arrays(entry["system"]), {k: x.tolist() for k, x in entry["facts"].items()}
            )
            for entry in (tree[str(index)] for index in range(len(tree)))
        ]

    def write_state(self, state: State, history: list[Record]) -> None:
        save_checkpoint(self.path / STATE, state, history)
        table = io.StringIO()
        rows = ([*record[:-1], int(record.rejected)] for record in history[: state.step])
        csv.writer(table, lineterminator="\n").writerows([Record._fields, *rows])
        write_atomically(self.path / HISTORY, table.getvalue())

    def read_state(self) -> tuple[State, list[Record]]:
        with self._reading(STATE) as path:
            return load_checkpoint(path)

    def write_result(self, result: dict[str, Any]) -> None:
        write_atomically(self.path / RESULT, to_json(result))

    def read_result(self) -> dict[str, Any] | None:
        if not (self.path / RESULT).exists():
            return None
        with self._reading(RESULT) as path:
            return dict(json.loads(path.read_bytes()))

    def archive(self, result: dict[str, Any]) -> None:
        """Keeps a result beside all earlier ones."""
        (self.path / "evaluations").mkdir(exist_ok=True)
        for number in itertools.count(1):
            path = self.path / "evaluations" / f"{number}.json"
            with contextlib.suppress(FileExistsError):
                path.touch(exist_ok=False)
                return write_atomically(path, to_json(result))

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[Path]:
        try:
            yield self.path / name
        except FileNotFoundError:
            raise InputError(
                f"{self.path} has no {name}: the run has not reached its first checkpoint. "
                "If it was stopped, start it again."
            ) from None
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{self.path / name} is damaged or unreadable: {error}.") from None
