"""From estimates to the result of a run, with a warning for whatever casts doubt on it."""

import math
from dataclasses import asdict
from typing import Any

from wfhub.errors import WfhubError, warn
from wfhub.hub.base import has_heavy_atoms
from wfhub.molecules.elements import ECP_NAME
from wfhub.molecules.molecule import Molecule
from wfhub.molecules.references import reference_for
from wfhub.runs.baselines import Baseline
from wfhub.runs.manifest import Manifest, ReactionPlan
from wfhub.training.settings import Settings
from wfhub.training.state import Record
from wfhub.vmc.distance import above_exact, above_exact_when_smooth

_SIGNIFICANT = 4  # standard errors
_SPIN_TOLERANCE = 0.1
_ROUNDING = 1e-5  # hartree


def assemble(
    manifest: Manifest,
    baselines: list[Baseline],
    history: list[Record],
    estimates: dict[int, dict[str, Any]],
    common: dict[str, Any],
    stopped_by: str | None,
) -> dict[str, Any]:
    """One molecule's result, or the totals with a list of such results."""

    def budget(records: list[Record]) -> dict[str, int]:
        return {
            "steps": len({record.step for record in records}),
            "training_samples": len(records) * manifest.settings.batch_size,
            "rejected_updates": len({record.step for record in records if record.rejected}),
        }

    common = common | {"ecp": ECP_NAME if manifest.settings.ecp else None}
    visits: list[list[Record]] = [[] for _ in baselines]
    for record in history:
        visits[record.geometry].append(record)
    results, molecules = [], manifest.geometries
    for index, estimate in estimates.items():
        molecule, reference = molecules[index], reference_for(molecules[index])
        results.append(
            {"molecule": molecule.name, "spin": molecule.spin, "spin_chosen": molecule.spin_chosen}
            | estimate
            | baselines[index].facts
            | {"reference": reference and asdict(reference)}
            | budget(visits[index])
            | common
        )
        if "error" not in estimate:
            scatter = estimate["local_energy_std"]
            results[-1]["above_exact"] = likely_error(manifest.settings, molecule, scatter)
        _check(molecule, results[-1])
    if all("error" in result for result in results):
        raise WfhubError(f"Every geometry failed. The first: {results[0]['error']}")

    whole: dict[str, Any] = budget(history) | {
        "training_seconds": history[-1].seconds if history else 0.0
    }
    whole["stopped_by"] = stopped_by
    parent = manifest.base
    whole |= {"base": parent and parent.name, "base_source": parent and parent.source}
    if manifest.has_one_result:
        return results[0] | whole
    if manifest.reaction:
        return _difference(manifest.reaction, results) | whole | common
    return whole | common | {"results": results}


def parts_of(result: dict[str, Any]) -> list[dict[str, Any]]:
    """The result of each geometry."""
    return list(result.get("results") or result.get("species") or [result])


def check_precision(result: dict[str, Any], wanted: float) -> None:
    """Notes in the result whether the evaluation reached its bar before its cap."""
    widest = max(x["energy_error"] or 0 for x in result.get("results", [result]))
    result["precision_reached"] = widest <= wanted
    if widest > wanted:
        warn(
            f"The evaluation ended at its cap with a bar of {1000 * widest:.2f} mHa, short of "
            f"{1000 * wanted:g}. `resume` with --precision samples on, with no cap."
        )


def likely_error(settings: Settings, molecule: Molecule, local_energy_std: float) -> float:
    if settings.optimizer.name == "gauss-newton" and has_heavy_atoms(molecule.symbols):
        return above_exact_when_smooth(local_energy_std)
    return above_exact(local_energy_std, molecule.n_electrons)


def _difference(reaction: ReactionPlan, results: list[dict[str, Any]]) -> dict[str, Any]:
    species = [{"coefficient": c} | x for c, x in zip(reaction.coefficients, results, strict=True)]

    def terms(key: str) -> list[float]:
        return [one["coefficient"] * one[key] for one in species]

    return {
        "equation": reaction.equation,
        "energy": math.fsum(terms("energy")),
        "energy_error": math.hypot(*terms("energy_error")),
        "casscf_energy": math.fsum(terms("casscf_energy")),
        "above_exact": math.fsum(terms("above_exact")),
        "electrons_lost": reaction.electrons_lost,
        "species": species,
    }


def _check(molecule: Molecule, result: dict[str, Any]) -> None:
    if "error" in result:
        return warn(f"{molecule.name} has no result. {result['error']}")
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
                f"means {wanted:g}. A higher spin has mixed in. Train longer."
            )
