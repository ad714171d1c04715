"""wfhub as an ASE calculator."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from ase import Atoms
from ase.calculators import calculator

from wfhub.molecules.checks import check_calculable
from wfhub.molecules.molecule import Molecule
from wfhub.progress import stopwatch
from wfhub.schema import merged
from wfhub.training.schedule import NEWEST_CYCLE
from wfhub.training.settings import Settings
from wfhub.training.trainer import Stream
from wfhub.workflows.baselines import solve_all
from wfhub.workflows.job import Job
from wfhub.workflows.observers import to_callback
from wfhub.workflows.options import Options, requested
from wfhub.workflows.origins import Source, opened_source, plan, species
from wfhub.workflows.relaxation import FIRST_GEOMETRY_FACTOR, MOVING_DEFAULTS
from wfhub.workflows.runner import check
from wfhub.workflows.tables import ASE_FORCE, EV_PER_HARTREE

__all__ = ["Calculator"]


class Calculator(calculator.Calculator):
    """Energies in eV and forces in eV/Å, with `energy_error` and `forces_error` in `results`.

    Each geometry trains for `steps` from the last one's weights and walkers, and nothing is
    compiled again. Another molecule starts afresh from the base. No run folder is written.
    """

    implemented_properties = ["energy", "free_energy", "forces"]  # noqa: RUF012

    def __init__(
        self,
        base: Source | None = None,
        *,
        charge: int | None = None,
        spin: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        self._base = None if base is None else opened_source(base)
        self._charge, self._spin = charge, spin
        self._asked = merged(MOVING_DEFAULTS, {"forces": True}, requested(options))
        self._observe = to_callback(options.get("callback"))
        self._job: Job | None = None
        # Parts can only be checked against the base, once there is a molecule.
        settings = Settings.parse(self._asked | {"freeze": (), "reinit": ()}, "Settings")
        if not settings.forces:
            self.implemented_properties = ["energy", "free_energy"]

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE does not watch `atoms.info`, where the charge and spin may be."""
        changes = list(super().check_state(atoms, tol))
        return changes or ([] if self._continues(self._molecule(atoms)) else ["info"])

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = calculator.all_changes,
    ) -> None:
        super().calculate(atoms)
        molecule = self._molecule(self.atoms)
        check_calculable(molecule)
        if self._job and self._continues(molecule):
            self._job.keep_last(NEWEST_CYCLE - 1)
            self._job.join(molecule)
            self._job.train(self._job.state.step + self._job.manifest.settings.steps)
        else:
            self._job = self._begun(molecule)
        found = self._job.measure(Stream.FINAL_EVALUATION)
        self.results = {key: found[key] * EV_PER_HARTREE for key in ("energy", "energy_error")}
        self.results["free_energy"] = self.results["energy"]
        for key in found.keys() & {"forces", "forces_error"}:
            self.results[key] = np.array(found[key]) * ASE_FORCE

    def _molecule(self, atoms: Any) -> Molecule:
        return Molecule.from_ase(atoms, charge=self._charge, spin=self._spin)

    def _continues(self, molecule: Molecule) -> bool:
        return bool(self._job and species(self._job.manifest.geometries[-1]) == species(molecule))

    def _begun(self, molecule: Molecule) -> Job:
        manifest, start = plan("relax", self._base, [molecule], self._asked)
        check(manifest)
        baselines = solve_all([molecule], manifest.settings.orbitals, start.guide, tolerant=False)
        job = Job(manifest, baselines, stopwatch())
        job.observe = self._observe
        job.begin(start.weights)
        job.train(FIRST_GEOMETRY_FACTOR * manifest.settings.steps)
        return job
