"""A plan for one molecule that may start from the user's wavefunction, orbitals and code."""

from typing import Any

import numpy as np

from wfhub.ansatz.paths import check_shapes
from wfhub.ansatz.settings import USER_HEAD
from wfhub.calculation.baselines import baselines_of
from wfhub.calculation.planning import Plan, Source, plan
from wfhub.errors import InputError
from wfhub.molecules.molecule import Molecule, species
from wfhub.orbitals.from_user import checked_mol, solved_by_user
from wfhub.settings.layers import Request, Task
from wfhub.settings.options import Options, given, given_layers, required
from wfhub.training.user_code import UserCode
from wfhub.wavefunction.wavefunction import Wavefunction, contents


def planned_with_code(
    command: str,
    task: Task,
    base: Source | Wavefunction | None,
    molecule: Any,
    options: Options,
    *,
    orbitals: Any,
    code: dict[str, Any],
    **species_flags: Any,
) -> Plan:
    """`species_flags` are those of `Molecule.load`."""
    code = given(**code)
    fixed: dict[str, bool | None] = {}
    if not isinstance(options.get("optimizer") or "", str):
        code["optimizer"], options = options["optimizer"], options | {"optimizer": "optax"}
    if isinstance(base, Wavefunction):
        if any(
            x is not None and x is not False for x in (molecule, orbitals, *species_flags.values())
        ):
            raise InputError("A wavefunction has its own molecule and orbitals. Give no others.")
        origin = contents(base)[0]
        target, kept = base.molecule, origin.code.given
        # Its ψ and Hamiltonian carry on, and its way of training does not.
        code = {name: kept[name] for name in ("head", "potential") if name in kept} | code
        fixed["ecp"] = origin.settings.ecp
    elif orbitals is not None:
        target = _own_molecule(orbitals, molecule, species_flags)
        fixed["ecp"] = target.ecp if target.numbers.max() > 2 else None
    else:
        target = Molecule.load(required(molecule), **species_flags)
    layers = given_layers(options)
    request = Request(command, task, [target], layers, required={"user_code": sorted(code)})
    if request.states > 1 and (orbitals is not None or isinstance(base, Wavefunction)):
        raise InputError("Several states need orbitals of their own. Give a base and a molecule.")
    if fixed.get("ecp") is not None and request.asked.get("ecp", fixed["ecp"]) != fixed["ecp"]:
        raise InputError(f"These orbitals are for ecp={fixed['ecp']}. Leave out ecp.")
    if fixed.get("ecp") is not None:
        layers.append(layers[-1]._replace(name="the orbitals", values=fixed))
    own_orbitals = (
        contents(base)[0].has_own_orbitals
        if isinstance(base, Wavefunction)
        else orbitals is not None
    )
    found = plan(request, base, code=UserCode.of(code, target.coords), own_orbitals=own_orbitals)
    manifest, start = found.manifest, found.start
    ansatz = manifest.code.ansatz(manifest.settings)
    if ansatz.user_head:
        n_electrons = manifest.geometries[0].n_electrons
        if USER_HEAD in start.weights:
            fresh = ansatz.user_head.fresh_weights(n_electrons, ansatz.width)
            check_shapes(start.weights[USER_HEAD], fresh, "This head is not the wavefunction's")
        ansatz.user_head.check(manifest.geometries[0].n_up, n_electrons, ansatz.width)
    if orbitals is not None:
        [baseline] = baselines_of([target], {0: solved_by_user(orbitals)}, manifest.settings, None)
        start = start.with_fresh_heads(baseline)
        assert manifest.base
        parent = manifest.base.model_copy(update={"parts": sorted(start.weights)})
        manifest = manifest.model_copy(update={"base": parent})
    return Plan(manifest, start, found.layers)


def _own_molecule(orbitals: Any, molecule: Any, flags: dict[str, Any]) -> Molecule:
    own = Molecule.from_pyscf(checked_mol(orbitals))
    other = Molecule.load(own if molecule is None else molecule, **flags)
    is_alike = species(own)[:2] == species(other)[:2] and (
        other.spin_chosen or own.spin == other.spin
    )
    if not (is_alike and np.allclose(own.coords, other.coords, atol=1e-5)):
        raise InputError(
            "These orbitals are of another molecule, state or geometry. Give them alone."
        )
    return own
