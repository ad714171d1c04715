"""A run, as users hold it."""

from pathlib import Path
from typing import Any

import numpy as np

from wfhub.ansatz.paths import check_shapes
from wfhub.errors import InputError, WfhubError
from wfhub.orbitals.system import Baseline
from wfhub.settings.options import PathText, given
from wfhub.storage.folder import RESULT, RunFolder
from wfhub.storage.lineage import finetuning_of, parent_of
from wfhub.storage.manifest import Manifest
from wfhub.training.state import Record, State, history_columns
from wfhub.training.user_code import TO_OPEN
from wfhub.wavefunction.origin import Origin
from wfhub.wavefunction.wavefunction import Wavefunction


class Run:
    """A run's folder, as it was when opened. Get one from `load_run` or from any workflow."""

    def __init__(
        self,
        folder: RunFolder,
        result: dict[str, Any] | None = None,
        code: dict[str, Any] | None = None,
    ) -> None:
        self.path: Path = folder.path
        self._manifest, self._baselines, self._state, self._history = trained(folder)
        self._manifest = self._manifest.with_code(code or {}, TO_OPEN)
        check_own_head(self._manifest, self._baselines, self._state)
        self._result = result or folder.read_json(RESULT)

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self._manifest.command}, {self._state.step} steps>"

    @property
    def result(self) -> dict[str, Any]:
        """What `--json` prints."""
        if self._result.get("steps") != self._state.step:
            raise WfhubError(f"{self.path} has not finished. Resume or evaluate it.")
        return self._result | {"run": str(self.path)}

    @property
    def energy(self) -> float:
        return float(self._only(self.result.get("results", [self.result]), "result")["energy"])

    @property
    def energy_error(self) -> float:
        """One standard error."""
        return float(
            self._only(self.result.get("results", [self.result]), "result")["energy_error"]
        )

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The columns of history.csv."""
        return history_columns(self._history)

    @property
    def wavefunctions(self) -> list[Wavefunction | None]:
        """One for each state of each geometry, as in the result. None if it failed."""
        manifest, state, molecules = self._manifest, self._state, self._manifest.geometries
        found: list[Wavefunction | None] = []
        for k in in_order_of(self._result, manifest):
            if k is None or state.sites[k].failure:
                found.append(None)
                continue
            own, weights = (manifest.settings, self._baselines[k], manifest.code), state.best(k)
            parent = parent_of(manifest, weights, self.path.resolve().name)
            origin = Origin(
                molecules[k],
                *own,
                parent,
                finetuning_of(manifest),
                manifest.own_orbitals,
                ancestor=manifest.base,
            )
            found.append(Wavefunction(origin, weights))
        return found

    @property
    def wavefunction(self) -> Wavefunction:
        """Of a relaxation, the last geometry's. Of several states, the lowest."""
        found = self._manifest.once(self.wavefunctions)
        return self._only(found[-1:] if self._manifest.relaxation else found, "wavefunctions")

    def _only(self, items: list[Any], instead: str) -> Any:
        if len(items) > 1:
            raise WfhubError(f"{self.path} has {len(items)} geometries: use Run.{instead}.")
        return items[0]


def in_order_of(result: dict[str, Any], manifest: Manifest) -> list[int | None]:
    """Where training keeps each state, in the order of their energies. None if it has none."""
    states = manifest.settings.orbitals.states
    if not (states > 1 and result):
        return list(range(len(manifest.molecules)))
    return [
        None if "error" in state else geometry * states + state["root"]
        for geometry, row in enumerate(result.get("results", [result]))
        for state in row["states"]
    ]


def folder_of(run: Any) -> RunFolder:
    """Of a path, or of anything that has one."""
    return RunFolder(Path(getattr(run, "path", run)).expanduser())


def code_of(run: Any, **code: Any) -> dict[str, Any]:
    """What is given, over what a `Run` was opened with."""
    return (run._manifest.code.given if isinstance(run, Run) else {}) | given(**code)


def load_run(path: PathText, *, head: Any = None, potential: Any = None) -> Run:
    """Opens a run. It needs neither its base nor its old place, but any `head` or `potential`."""
    return Run(folder_of(path), code=given(head=head, potential=potential))


def check_own_head(manifest: Manifest, baselines: list[Baseline], state: State) -> None:
    if manifest.code.head:
        shapes = manifest.code.ansatz(manifest.settings).shapes(baselines[0].system)
        check_shapes(state.best(0), shapes, "This head is not the run's")


def trained(folder: RunFolder) -> tuple[Manifest, list[Baseline], State, list[Record]]:
    """A run at its last checkpoint."""
    manifest = folder.read_manifest()
    if manifest.comparison:
        raise InputError(f"{folder.path} is a comparison. Give one of the runs inside it.")
    state, history = folder.read_state()
    # A relaxation may have stopped after noting a geometry, and before its checkpoint.
    manifest = manifest.with_geometries(manifest.geometries[: len(state.sites)])
    return manifest, folder.read_baselines()[: len(state.sites)], state, history


def finished(folder: RunFolder) -> tuple[Manifest, State, dict[str, Any]]:
    (manifest, _, state, _), result = trained(folder), folder.read_json(RESULT)
    if result.get("steps") != state.step:
        raise InputError(f"{folder.path} has not finished. Resume it first.")
    return manifest, state, result
