"""From estimates to the result of a run, with a warning for whatever casts doubt on it."""

from dataclasses import asdict
from typing import Any

from wfhub.errors import warn
from wfhub.molecules.molecule import Molecule
from wfhub.molecules.references import reference_for
from wfhub.training.state import Record
from wfhub.workflows.folder import Baseline, Manifest

_SIGNIFICANT = 4  # standard errors
_SPIN_TOLERANCE = 0.1
_ROUNDING = 1e-5  # hartree


def assemble(
    manifest: Manifest,
    baselines: list[Baseline],
    history: list[Record],
    estimates: list[dict[str, Any]],
    common: dict[str, Any],
) -> dict[str, Any]:
    """One molecule's result, or for a recipe the totals with a list of such results."""

    def budget(records: list[Record]) -> dict[str, int]:
        return {
            "steps": len(records),
            "training_samples": len(records) * manifest.settings.walkers,
            "rejected_updates": sum(record.rejected for record in records),
        }

    visits: list[list[Record]] = [[] for _ in estimates]
    for record in history:
        visits[record.geometry].append(record)
    results = []
    for index, (estimate, baseline) in enumerate(zip(estimates, baselines, strict=True)):
        molecule = manifest.molecule(index)
        reference = reference_for(molecule)
        results.append(
            {"molecule": molecule.name}
            | estimate
            | baseline.facts
            | {"reference": reference and asdict(reference)}
            | budget(visits[index])
            | common
        )
        _check(molecule, results[-1])
    if manifest.command == "pretrain":
        return budget(history) | common | {"results": results}
    return results[0] | {"base": manifest.base and manifest.base.name}


def _check(molecule: Molecule, result: dict[str, Any]) -> None:
    energy, margin = result["energy"], _SIGNIFICANT * result["energy_error"] + _ROUNDING
    reference = result["reference"]
    if reference and reference["method"] == "exact" and energy < reference["energy"] - margin:
        warn(f"{molecule.name}: the energy is below the exact one. This is a bug: do not use it.")
    if result["steps"] and energy > result["casscf_energy"] + margin:
        warn(f"{molecule.name}: the energy is above CASSCF, so it has not converged. Train longer.")
    if "spin_squared" in result:
        wanted = molecule.spin / 2 * (molecule.spin / 2 + 1)
        allowed = _SPIN_TOLERANCE + _SIGNIFICANT * result["spin_squared_error"]
        if abs(result["spin_squared"] - wanted) > allowed:
            warn(
                f"{molecule.name}: <S^2> is {result['spin_squared']:.2f}, but spin {molecule.spin} "
                f"means {wanted:g}. Only N_up - N_down is fixed, so a higher spin has mixed in."
            )
