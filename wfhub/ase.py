"""wfhub as an ASE calculator."""

import os
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from ase import Atoms
from ase.calculators import calculator
from ase.outputs import Properties, all_outputs

from wfhub.calculation.observers import to_callback
from wfhub.calculation.planning import Source, opened_source, plan
from wfhub.calculation.preparation import prepared, refuse_unbound
from wfhub.calculation.procedure import check
from wfhub.calculation.stages import Calculation
from wfhub.hub.base import Base
from wfhub.molecules.geometry import distances
from wfhub.molecules.molecule import Molecule, species, with_spin
from wfhub.orbitals.tracking import can_follow
from wfhub.progress import stopwatch
from wfhub.reports.frames import ASE_FORCE, EV_PER_HARTREE
from wfhub.settings import layers
from wfhub.settings.layers import Request
from wfhub.settings.options import Options, given_layers
from wfhub.storage.manifest import RelaxationPlan
from wfhub.storage.run import Run
from wfhub.training.schedule import NEWEST_CYCLE
from wfhub.training.settings import Settings
from wfhub.training.trainer import Stream
from wfhub.workflows.relax import FIRST_GEOMETRY_FACTOR

__all__ = ["Calculator"]
_MOST_STRETCH = 1.5


class Calculator(calculator.Calculator):
    """Energies in eV and forces in eV/Å, with `energy_error` and `forces_error` in `results`.

    Each geometry trains for `steps` from the last one's weights and walkers, and nothing is
    compiled again. Another molecule, or one that has turned or broken, starts afresh from the
    base. No run folder is written.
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
        self._work: Calculation | None = None
        self._species: tuple | None = None
        super().__init__(base=base, charge=charge, spin=spin, **options)

    def set(self, **changes: Any) -> dict[str, Any]:
        """Takes the constructor's arguments. A change starts training afresh."""
        known = self.parameters
        changed = {k: x for k, x in changes.items() if k not in known or known[k] != x}
        options: Any = dict(known) | changed
        base = options.pop("base")
        del options["charge"], options["spin"]
        given = given_layers(options)
        # Parts can only be checked against the base, once there is a molecule.
        settings = Settings.parse(
            {"forces": True} | layers.flattened(given), "Settings", draft=True
        )
        if "base" in changed:
            self._base = None if base is None else opened_source(base)
        self._given = given
        self.implemented_properties = ["energy", "free_energy", *["forces"] * settings.forces]
        known.update(changed)
        if changed:
            self.reset()
        return changed

    def reset(self) -> None:
        """Forgets the results, and the training too."""
        super().reset()
        self._work = self._species = None

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """The arguments as JSON values, for trajectories and databases. A callback is left out."""
        arguments = {k: x for k, x in self.parameters.items() if k != "callback"}
        if isinstance(base := arguments["base"], Base | Run):
            arguments["base"] = getattr(base, "source", None) or base.path
        return {
            key: os.fspath(x) if isinstance(x, os.PathLike) else x
            for key, x in arguments.items()
            if x is not None or not skip_default
        }

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the results. Its next geometry starts from the base."""
        return vars(self) | {"_work": None}

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE does not watch `atoms.info`, where the charge and spin may be."""
        changes = list(super().check_state(atoms, tol))
        return changes or ([] if species(self._molecule(atoms)) == self._species else ["info"])

    def calculate_properties(self, atoms: Atoms, properties: Sequence[str]) -> Properties:
        """ASE's own would train again, and so disagree with `get_potential_energy`."""
        for name in properties:
            self.get_property(name, atoms)
        return self.export_properties()

    def export_properties(self) -> Properties:
        """ASE has no names for error bars, so they stay in `results`."""
        return Properties({key: x for key, x in self.results.items() if key in all_outputs})

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = calculator.all_changes,
    ) -> None:
        super().calculate(atoms)
        molecule, work = self._molecule(self.atoms), self._work
        if work and species(molecule) == self._species and self._is_near(molecule, work):
            work.keep_last(NEWEST_CYCLE - 1)
            work.join(with_spin(molecule, work.manifest.molecules[-1].spin))
            work.train(work.state.step + work.manifest.settings.steps)
        else:
            work = self._work = self._begun(molecule)
            self._species = species(molecule)
        found = work.measure(Stream.FINAL_EVALUATION).as_dict()
        self.results = {key: found[key] * EV_PER_HARTREE for key in ("energy", "energy_error")}
        self.results["free_energy"] = self.results["energy"]
        if found["ecp"]:
            self.results["ecp"] = found["ecp"]
        for key in found.keys() & {"forces", "forces_error"}:
            self.results[key] = np.array(found[key]) * ASE_FORCE

    def _is_near(self, molecule: Molecule, work: Calculation) -> bool:
        """The heads are the last geometry's, and the determinants still the first one's."""
        has_broken = distances(molecule.coords) > _MOST_STRETCH * distances(self._first.coords)
        return (
            can_follow(work.manifest.geometries[-1].coords, molecule.coords)
            and not has_broken.any()
        )

    def _molecule(self, atoms: Any) -> Molecule:
        return Molecule.from_ase(
            atoms, charge=self.parameters["charge"], spin=self.parameters["spin"]
        )

    def _begun(self, molecule: Molecule) -> Calculation:
        request = Request("ase", layers.OUTSIDE_MOVES, [molecule], self._given)
        manifest, start, _ = plan(request, self._base, relaxation=RelaxationPlan())
        check(manifest)
        refuse_unbound(manifest.geometries)
        manifest, start, baselines = prepared(manifest, start, tolerant=False)
        self._first = molecule
        work = Calculation(manifest, baselines, stopwatch())
        work.observe = to_callback(self.parameters.get("callback"))
        work.has_callback = self.parameters.get("callback") is not None
        work.begin(start.weights)
        work.train(FIRST_GEOMETRY_FACTOR * manifest.settings.steps)
        return work
