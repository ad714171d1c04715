"""What CASSCF settles before the first step: open spins, orbitals, and what depends on those."""

import functools

from wfhub.calculation.baselines import solve_all
from wfhub.calculation.spins import with_lowest_spins
from wfhub.errors import InputError
from wfhub.molecules.molecule import Molecule, species, with_spin
from wfhub.orbitals.binding import is_bound
from wfhub.orbitals.problem import pose
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.orbitals.system import Baseline
from wfhub.progress import listener
from wfhub.runtime.cluster import on_leader
from wfhub.storage.folder import Start
from wfhub.storage.manifest import Manifest, each_state


def prepared(
    manifest: Manifest, start: Start, tolerant: bool
) -> tuple[Manifest, Start, list[Baseline]]:
    if start.baseline:
        return manifest, start, [start.baseline]
    guessed, orbitals = manifest.geometries, manifest.settings.orbitals
    alone = orbitals.model_copy(update={"states": 1})
    molecules = each_state(with_lowest_spins(manifest.once(guessed), alone), orbitals.states)
    manifest = manifest.with_geometries(molecules)
    if start.guide is not None and species(molecules[0]) != species(guessed[0]):
        assert manifest.base  # whose heads belong to another spin
        start = start.with_fresh_heads()
        base = manifest.base.model_copy(update={"parts": sorted(start.weights)})
        manifest = manifest.model_copy(update={"base": base})
    baselines = solve_all(molecules, manifest.settings, start.guide, tolerant)
    if manifest.if_bonds_break and start.guide is None and any(x.system.whole for x in baselines):
        manifest = manifest.with_settings(manifest.if_bonds_break)
        if "sharing" in manifest.if_bonds_break:
            steps = manifest.settings.steps
            listener().note(f"Several bonds break, so all weights are shared, for {steps:,} steps")
    return manifest, start, baselines


def refuse_unbound(molecules: list[Molecule]) -> None:
    if anions := [molecule for molecule in molecules if molecule.charge < 0]:
        listener().stage("Checking that the extra electron is bound")
    for anion in anions:
        if not on_leader(functools.partial(_is_bound, anion)):
            raise InputError(
                f"{anion.name} is unbound: at this geometry and spin, its last electron is lower "
                "in energy when it is free. Take that electron away, or change the geometry."
            )


def _is_bound(anion: Molecule) -> bool:
    spins = [anion.spin]
    if anion.spin_chosen and len(anion.symbols) > 1:
        spins += [x for x in (anion.spin - 2, anion.spin + 2) if 0 <= x <= anion.n_electrons]
    return any(is_bound(pose(with_spin(anion, x), OrbitalSettings()).mol) for x in spins)
