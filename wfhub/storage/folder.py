"""A run's folder. docs/formats.md specifies it. Of several processes, only the leader writes."""

import contextlib
import errno
import itertools
import json
import re
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from flax import traverse_util
from jaxtyping import Int

from wfhub.ansatz.model import Weights
from wfhub.ansatz.settings import HEADS
from wfhub.errors import InputError
from wfhub.files import csv_text, load_arrays, save_arrays, to_json, write_atomically
from wfhub.hub.migration import settings_of_format_1
from wfhub.orbitals.system import Baseline, System, from_arrays, to_arrays
from wfhub.runtime.cluster import is_leader, on_leader
from wfhub.schema import read_versioned
from wfhub.settings.options import PathText
from wfhub.storage.checkpoint import in_order, load_checkpoint, save_checkpoint
from wfhub.storage.manifest import FORMAT_VERSION, Manifest
from wfhub.training.state import Record, State
from wfhub.vmc.diffusion import Paths

SETTINGS, START = "settings.json", "start.safetensors"
ORBITALS, STATE, PROGRESS = "orbitals.safetensors", "wavefunction.safetensors", "progress.json"
RESULT, HISTORY, PLOT, BASE = "result.json", "history.csv", "convergence.png", "base"
_CLOCK, _LOCK, _POINT = "clock.json", ".lock", "point-{}.safetensors"
_PATHS = "projection-{}.safetensors"


@dataclass(frozen=True)
class Start:
    """The weights that a run takes over. Heads come with the orbitals that they fit.

    With a `baseline`, the run solves for no orbitals.
    """

    weights: Weights = field(default_factory=dict)
    guide: System | None = None
    baseline: Baseline | None = None

    def with_fresh_heads(self, baseline: Baseline | None = None) -> "Start":
        return Start({part: x for part, x in self.weights.items() if part != HEADS}, None, baseline)


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @staticmethod
    def create(out: PathText | None, label: str, manifest: Manifest, start: Start) -> "RunFolder":
        """Claims an empty or new folder, and leaves in it all that `resume` needs."""

        def claim() -> str:
            folder = RunFolder(claimed(out, label))
            if start.weights:
                guide = {} if start.guide is None else to_arrays(start.guide)
                folder._write_tree(START, {"weights": start.weights, "guide": guide})
            if start.baseline:
                folder.write_baselines([start.baseline])
            folder.write_manifest(manifest)
            return str(folder.path)

        return RunFolder(Path(on_leader(claim)))

    def inner(self, name: str, planned: Callable[[], tuple[Manifest, Start]]) -> "RunFolder":
        """A run that is part of this one. It is `planned` only if it is not there yet."""
        folder = RunFolder(self.path / name)
        if folder.has(SETTINGS):
            return folder
        # If it is there, it was cut off while being made.
        on_leader(lambda: shutil.rmtree(folder.path, ignore_errors=True))
        return RunFolder.create(folder.path, name, *planned())

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        def acquire() -> None:
            try:
                held.enter_context(filelock.FileLock(self.path / _LOCK).acquire(blocking=False))
            except filelock.Timeout:
                raise InputError(f"Another process is writing {self.path}. Wait for it.") from None

        with contextlib.ExitStack() as held:
            on_leader(acquire)
            yield

    def has(self, name: str) -> bool:
        return bool(on_leader((self.path / name).exists))

    def write(self, name: str, content: bytes | str) -> None:
        if is_leader():
            write_atomically(self.path / name, content)

    def write_manifest(self, manifest: Manifest) -> None:
        self.write(SETTINGS, to_json(manifest.model_dump()))

    def read_manifest(self) -> Manifest:
        path = self.path / SETTINGS
        if not path.exists():
            raise InputError(f"{self.path} is not a run: it has no {SETTINGS}.")
        stored = read_versioned(path, FORMAT_VERSION, "run", str(self.path))
        if stored["format_version"] == 1:
            stored["settings"] = settings_of_format_1(stored.get("settings"))
        return Manifest.parse(stored | {"format_version": FORMAT_VERSION}, str(path))

    def read_start(self, manifest: Manifest) -> Start:
        if not (manifest.base and manifest.base.parts):
            return Start()
        tree = self._read_tree(START)
        start = Start(tree["weights"], from_arrays(tree["guide"]) if "guide" in tree else None)
        # The run may have found another spin than that of the heads.
        return (
            start.with_fresh_heads() if start.guide and HEADS not in manifest.base.parts else start
        )

    def write_baselines(self, baselines: list[Baseline]) -> None:
        tree = {
            str(index): {"system": to_arrays(baseline.system), "facts": baseline.facts}
            for index, baseline in enumerate(baselines)
        }
        self._write_tree(ORBITALS, tree)

    def read_baselines(self) -> list[Baseline]:
        tree = self._read_tree(ORBITALS)
        return [
            Baseline(
                from_arrays(entry["system"]),
                {key: x.tolist() for key, x in entry.get("facts", {}).items()},
            )
            for entry in in_order(tree)
        ]

    def write_state(self, state: State, history: list[Record]) -> None:
        if not is_leader():
            return
        save_checkpoint(self.path / STATE, state, history)
        rows = ([*record[:-1], int(record.rejected)] for record in history)
        self.write(HISTORY, csv_text(Record._fields, rows))

    def read_state(self) -> tuple[State, list[Record]]:
        with self._reading(STATE) as path:
            state, history = load_checkpoint(path)
        # Before format 3, only the result said that the stopping rule was met.
        result = self.read_json(RESULT)
        if (result.get("stopped_by"), result.get("steps")) == ("plateau", state.step):
            state = state._replace(plateau=state.step)
        return state, history

    def write_point(self, mark: str, weights: list[Weights]) -> None:
        """Each geometry's weights at one of a comparison's budgets."""
        self._write_tree(_POINT.format(mark), {str(k): own for k, own in enumerate(weights)})

    def read_point(self, mark: str) -> list[Weights]:
        """Empty for a point that was measured before format 3."""
        tree = self._read_tree(_POINT.format(mark)) if self.has(_POINT.format(mark)) else {}
        return list(in_order(tree))

    def write_paths(self, geometry: int, label: Int[np.ndarray, " n"], paths: Paths) -> None:
        self._write_tree(_PATHS.format(geometry), paths._asdict() | {"label": label})

    def read_paths(self, geometry: int, label: Int[np.ndarray, " n"]) -> Paths | None:
        """Those of a projection, if they were stored under this `label`."""
        name = _PATHS.format(geometry)
        tree = self._read_tree(name) if self.has(name) else {}
        if not np.array_equal(tree.pop("label", ()), label):
            return None
        return Paths(float(tree.pop("time_step")), **tree)

    def write_seconds(self, seconds: float) -> None:
        self.write(_CLOCK, to_json({"seconds": seconds}))

    def read_seconds(self) -> float:
        """All the time that went into what the folder holds. Older runs note it in the result."""
        return float(max(self.read_json(name).get("seconds", 0) for name in (_CLOCK, RESULT)))

    def read_json(self, name: str) -> dict[str, Any]:
        """Empty if it is missing or a crash has garbled it. `resume` makes these files again."""
        with self._reading(name) as path, contextlib.suppress(FileNotFoundError, ValueError):
            if isinstance(content := json.loads(path.read_bytes()), dict):
                return content
        return {}

    def archive(self, result: dict[str, Any]) -> None:
        """Keeps a result beside all earlier ones."""
        if not is_leader():
            return
        (self.path / "evaluations").mkdir(exist_ok=True)
        for number in itertools.count(1):
            path = self.path / "evaluations" / f"{number}.json"
            with contextlib.suppress(FileExistsError):
                path.touch(exist_ok=False)
                return write_atomically(path, to_json(result))

    def _write_tree(self, name: str, tree: dict[str, Any]) -> None:
        if is_leader():
            save_arrays(self.path / name, traverse_util.flatten_dict(tree, sep="/"))

    def _read_tree(self, name: str) -> dict[str, Any]:
        with self._reading(name) as path:
            return dict(traverse_util.unflatten_dict(load_arrays(path), sep="/"))

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[Path]:
        try:
            yield self.path / name
        except FileNotFoundError:
            advice = "" if name == START else " If it stopped before training began, resume it."
            raise InputError(f"{self.path} has no {name}.{advice}") from None
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{self.path / name} is damaged or unreadable: {error}.") from None


def claimed(out: PathText | None, label: str, parent: Path = Path("runs")) -> Path:
    """`out`, or by default the first free folder under `parent`."""
    stem = re.sub(r"[^A-Za-z0-9+.-]+", "_", label).strip(".")[:60]
    numbered = (parent / f"{stem}-{number}" for number in itertools.count(1))
    for path in numbered if out is None else [Path(out).expanduser()]:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError):
                path.mkdir(exist_ok=True)
                if not any(path.iterdir()):
                    # Exclusive creation settles a race between two processes.
                    (path / _LOCK).touch(exist_ok=False)
                    return path
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(
                f"Cannot make {path}: {error.strerror}. Choose another --out."
            ) from None
    raise InputError(f"{out} is already in use, and is never overwritten. Choose another --out.")
