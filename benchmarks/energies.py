"""Single molecules against their exact energies, with fixed budgets."""

from typing import Any, NamedTuple

import wfhub
from benchmarks.bench import WALKERS, Bench, milli, print_table
from benchmarks.references import check_unseen
from wfhub.molecules.molecule import with_ecp
from wfhub.molecules.references import W4_GEOMETRIES, reference_for

# Thousands of local energies in training, by start and by whether the cores are replaced.
_BUDGETS: dict[tuple[str | None, bool], dict[str, list[int]]] = {
    # Its card gives the runs of 100 thousand.
    ("universal-3", False): {name: [100] for name in ("H10", "Li2", "BH", "NH3")}
    | {name: [100, 500] for name in W4_GEOMETRIES},
    ("universal-3-ecp", True): {"NH3": [50], "HCl": [100]},
    (None, False): {"Li2": [256], "Be": [128], "B": [256], "C": [256], "N2": [1000], "HCN": [250]}
    | {name: [500] for name in ("water", "NH3", "CH4")},
    (None, True): {"C": [128], "O": [128], "Si": [128], "S": [192], "SiH4": [320]}
    | {name: [256] for name in ("Cl", "water", "HCl")},
}


class Case(NamedTuple):
    molecule: str
    base: str | None
    ecp: bool
    thousands: int
    seed: int = 0


CASES = {
    f"{name}-{base or 'scratch' + '-ecp' * ecp}-{x}k": Case(name, base, ecp, x)
    for (base, ecp), molecules in _BUDGETS.items()
    for name, budgets in molecules.items()
    for x in budgets
}
CASES |= {f"water-scratch-500k-{seed}": Case("water", None, False, 500, seed) for seed in (1, 2)}


def energies(bench: Bench) -> None:
    rows = [_row(bench, *row) for row in bench.rows(CASES, Case("H2", "h6-shared", False, 1))]
    print_table(["Row", "Training (s)", "Above exact (mHa)", "Estimate", "Scatter (Ha)"], rows)


def _row(bench: Bench, label: str, case: Case) -> list[str]:
    molecule = wfhub.Molecule.load(W4_GEOMETRIES.get(case.molecule, case.molecule))
    known = reference_for(with_ecp(molecule, case.ecp))
    options: dict[str, Any] = {
        "steps": 1000 * case.thousands // WALKERS,
        "precision": 7e-4 if case.base else 5e-4,
    }
    options |= {"ecp": case.ecp, "seed": case.seed}
    if case.base:
        check_unseen(case.base, [molecule], any_geometry=True)
        result = bench.run(label, wfhub.finetune, case.base, molecule, **options).result
    else:
        result = bench.run(label, wfhub.train, molecule, **options).result
    level = known and known.energy
    above = [milli(result[key] - level, result[f"{key}_error"]) for key in ("energy", "estimate")]
    return [label, f"{result['training_seconds']:.0f}", *above, f"{result['local_energy_std']:.2f}"]
