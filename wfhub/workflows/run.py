"""A run, as users hold it."""

from pathlib import Path
from typing import Any

import numpy as np

from wfhub.errors import WfhubError
from wfhub.training.state import history_columns
from wfhub.training.trainer import ansatz_of
from wfhub.vmc.wavefunction import Wavefunction
from wfhub.workflows.folder import RunFolder
from wfhub.workflows.options import PathText


class Run:
    """A run's folder, as it was when opened. Get one from `load_run` or from any workflow."""

    def __init__(self, folder: RunFolder, result: dict[str, Any] | None = None) -> None:
        self.path: Path = folder.path
        self._manifest, self._baselines = folder.read_manifest(), folder.read_baselines()
        self._state, self._history = folder.read_state()
        self._result = result or folder.read_result()

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self._manifest.command}, {self._state.step} steps>"

    @property
    def result(self) -> dict[str, Any]:
        """What `--json` prints."""
        if self._result is None or self._result["steps"] != self._state.step:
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
    def wavefunctions(self) -> list[Wavefunction]:
        """One for each geometry, with the averaged weights that the energies belong to."""
        ansatz = ansatz_of(self._manifest.settings)
        return [
            Wavefunction(
                self._manifest.molecule(k), ansatz, self._state.learned(k).average, b.system
            )
            for k, b in enumerate(self._baselines)
        ]

    @property
    def wavefunction(self) -> Wavefunction:
        return self._only(self.wavefunctions, "wavefunctions")

    def _only(self, items: list[Any], instead: str) -> Any:
        if len(items) > 1:
            raise WfhubError(f"{self.path} has {len(items)} geometries: use Run.{instead}.")
        return items[0]


def load_run(path: PathText) -> Run:
    """Opens a run. It needs neither its base nor its old location."""
    return Run(RunFolder(Path(path).expanduser()))
