"""From estimates to the result of a run, with a warning for whatever casts doubt on it."""

import math
from typing import Any

from wfhub.errors import WfhubError, warn
from wfhub.molecules.references import reference_for
from wfhub.orbitals.system import Baseline
from wfhub.results.exact import with_estimate
from wfhub.results.models import (
    Effort,
    GeometryResult,
    ListedResult,
    ReactionResult,
    Result,
    summed_energies,
)
from wfhub.results.states import by_root, regrouped
from wfhub.storage.manifest import Manifest, ReactionPlan
from wfhub.training.state import Record
from wfhub.vmc.evaluation import Estimate

_SIGNIFICANT = 4  # standard errors
_SPIN_TOLERANCE = 0.1
_ROUNDING = 1e-5  # hartree
# For one electron CASSCF is all but exact, and no training gets below it.
_HARMLESS = 3e-4


def of_geometries(
    manifest: Manifest,
    baselines: list[Baseline],
    history: list[Record],
    estimates: dict[int, Estimate],
    projections: dict[int, dict[str, Any]],
    common: dict[str, Any],
) -> list[GeometryResult]:
    visits: list[list[Record]] = [[] for _ in baselines]
    for record in history:
        visits[record.geometry].append(record)
    results, molecules = [], manifest.geometries
    # Other energies are those of the molecule without the user's potential.
    is_bare = "potential" not in manifest.settings.user_code
    for index, estimate in estimates.items():
        molecule = molecules[index]
        fields = estimate.as_dict() | baselines[index].facts | _budget(manifest, visits[index])
        state: dict[str, Any] = {"spin": molecule.spin, "spin_chosen": molecule.spin_chosen}
        if (states := manifest.settings.orbitals.states) > 1:
            state["root"] = index % states
        is_known = is_bare and not state.get("root")
        fields |= state | common | {"reference": reference_for(molecule) if is_known else None}
        row = GeometryResult(molecule=molecule.name, **fields, **projections.get(index, {}))
        results.append(row if row.error else with_estimate(row, manifest.settings, molecule))
        warn_of_doubts(results[-1], is_bare)
    if all(result.error for result in results):
        raise WfhubError(f"Every geometry failed. The first: {results[0].error}")
    return results


def of_run(
    manifest: Manifest,
    history: list[Record],
    geometries: list[GeometryResult],
    common: dict[str, Any],
    listed: bool,
) -> Result:
    """One geometry's result stands for the run, unless it is to be `listed`."""
    parent, seconds = manifest.base, history[-1].seconds if history else 0.0
    whole: dict[str, Any] = common | _budget(manifest, history) | {"training_seconds": seconds}
    whole |= {"base": parent and parent.name, "base_source": parent and parent.source}
    if manifest.reaction:
        return _difference(manifest.reaction, geometries, whole)
    if listed or len(geometries) > 1:
        return ListedResult(results=geometries, **whole)
    return geometries[0].having(**whole)


def with_geometries(result: Result, rows: list[GeometryResult]) -> Result:
    """`rows` are in the order of training."""
    rows = regrouped(rows)
    if isinstance(result, ReactionResult):
        return result.having(**_sums(rows))
    if isinstance(result, ListedResult):
        return result.having(results=rows)
    return rows[0].having(**result.model_dump(include=set(Effort.model_fields), exclude_unset=True))


def with_precision_checked(result: Result, wanted: float) -> Result:
    """Notes whether the evaluation reached its bar before its cap."""
    rows = [result] if isinstance(result, ReactionResult) else by_root(result.geometries)
    widest = max(x.energy_error for x in rows if not math.isnan(x.energy_error))
    if widest > wanted:
        warn(
            f"The evaluation ended at its cap with a bar of {1000 * widest:.2f} mHa, short of "
            f"{1000 * wanted:g}. `resume` with --precision samples on, with no cap."
        )
    return result.having(precision_reached=widest <= wanted)


def _budget(manifest: Manifest, records: list[Record]) -> dict[str, Any]:
    return {
        "steps": len({record.step for record in records}),
        "training_samples": len(records) * manifest.settings.batch_size,
        "rejected_updates": len({record.step for record in records if record.rejected}),
    }


def _difference(
    reaction: ReactionPlan, results: list[GeometryResult], whole: dict[str, Any]
) -> ReactionResult:
    species = [x.having(coefficient=c) for c, x in zip(reaction.coefficients, results, strict=True)]
    return ReactionResult(
        equation=reaction.equation,
        casscf_energy=math.fsum(x.coefficient * x.casscf_energy for x in species),
        electrons_lost=reaction.electrons_lost,
        **_sums(species),
        **whole,
    )


def _sums(species: list[GeometryResult]) -> dict[str, Any]:
    sums = summed_energies((x.coefficient, x) for x in species)
    return sums | {"above_exact": sums["energy"] - sums["estimate"], "species": species}


def warn_of_doubts(result: GeometryResult, is_bare: bool = True) -> None:
    name = result.molecule
    if result.error:
        return warn(f"{name} has no result. {result.error}")
    energy, margin = result.energy, _SIGNIFICANT * result.energy_error + _ROUNDING
    reference = result.reference
    if reference and reference.method == "exact" and energy < reference.energy - margin:
        warn(f"{name}: the energy is below the exact one. This is a bug: do not use it.")
    if is_bare and result.steps and energy > result.casscf_energy + margin + _HARMLESS:
        warn(f"{name}: the energy is above CASSCF, so it has not converged. Train longer.")
    if result.spin_squared is not None:
        wanted = result.spin / 2 * (result.spin / 2 + 1)
        allowed = _SPIN_TOLERANCE + _SIGNIFICANT * result.spin_squared_error
        if abs(result.spin_squared - wanted) > allowed:
            warn(
                f"{name}: <S^2> is {result.spin_squared:.2f}, but spin {result.spin} "
                f"means {wanted:g}. A higher spin has mixed in. Train longer."
            )
