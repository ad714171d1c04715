"""Excitation energies, bond lengths and wavenumbers, after default runs with seed 0."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import cc, gto, scf

import wfhub
from benchmarks.bench import Bench, milli, print_table
from benchmarks.references import entries
from wfhub.units import PER_HARTREE

# The states that hold the lowest two or three excitations, with each degenerate component.
_STATES = {"He": 3, "H2": 2, "Li": 2, "Be": 5, "BeH": 4, "H2O": 3, "NH3": 3, "C2": 4, "HCl": 2}
# A rough bond length to start from, and the seed.
_DIATOMICS = {f"H2-{seed}": ("H2", 1.5, seed) for seed in range(5)}
_DIATOMICS |= {name: (name, x, 0) for name, x in {"LiH": 3.1, "HF": 1.8, "N2": 2.1}.items()}
_EV = PER_HARTREE["eV"]


def states(bench: Bench) -> None:
    rows = []
    for label, count in bench.rows(_STATES, 2):
        molecule, known = wfhub.Molecule.load("He"), [{"energy_ev": np.nan}] * count
        if not bench.quick:
            molecule, known = _excitations(label)
        result = bench.run(f"{label}-states", wfhub.finetune, None, molecule, states=count).result
        others = _equation_of_motion(
            molecule, count - 1, "aug-cc-pvdz" if bench.quick else "aug-cc-pvtz"
        )
        for state, reference, other in zip(result["states"][1:], known, others, strict=False):
            rows.append(
                [label, *_cells(state, reference), f"{other:.3f}", f"{result['seconds']:.0f}"]
            )
    header = ["Molecule", "Reference (eV)", "Ours", "By estimates", "Strength", "Overlap"]
    print_table([*header, "EOM-CCSD", "Seconds"], rows)


def crossing(bench: Bench) -> None:
    """LiF, where its ions and its atoms change places. Zero is the lowest state, furthest out."""
    name = "H2:r=2:3:1" if bench.quick else "LiF:r=9:17:2"
    options: dict[str, Any] = {"states": 2, "ecp": not bench.quick}
    rows = bench.run("crossing", wfhub.scan, None, name, **options).result["results"]
    zero = rows[-1]["energy"]
    cells = [
        [x["molecule"], *(milli(y["energy"] - zero, y["energy_error"]) for y in x["states"])]
        for x in rows
    ]
    print_table(["Geometry", "Lowest (mHa)", "Next"], cells)


def vibrations(bench: Bench) -> None:
    rows = []
    for label, (name, length, seed) in bench.rows(_DIATOMICS, ("H2", 1.4, 0)):
        known = {"symbols": "HH", "r_e": np.nan, "omega_e": np.nan}
        if not bench.quick:
            [known] = [x for x in entries("diatomics") if x["label"] == name]
        molecule = wfhub.Molecule(known["symbols"], [[0, 0, 0], [0, 0, length]], name=name)
        # The usual toy budget would lose the minimum in noise.
        toy = {"tolerance": 1, "steps": 4, "eval_samples": 20_000} if bench.quick else {}
        sized = replace(bench, quick=False)
        result = sized.run(label, wfhub.frequencies, None, molecule, seed=seed, **toy).result
        [bond], [value], [error] = (
            result[x] for x in ("bonds", "wavenumbers", "wavenumbers_error")
        )
        ours = f"{bond['value']:.4f} ± {bond['error']:.4f}", f"{value:.0f} ± {error:.0f}"
        rows.append(
            [label, known["r_e"], ours[0], known["omega_e"], ours[1], round(result["seconds"])]
        )
    print_table(["Row", "Measured (bohr)", "Ours", "Measured (1/cm)", "Ours", "Seconds"], rows)


def _excitations(label: str) -> tuple[wfhub.Molecule, list[dict[str, Any]]]:
    [entry] = [x for x in entries("excited") if x["label"] == label]
    own = [x for x in entry["excitations"] if x["spin"] == entry["spin"]]
    molecule = wfhub.Molecule(entry["symbols"], entry["coords"], spin=entry["spin"], name=label)
    return molecule, [x for x in own for _ in range(x["degeneracy"])]


def _cells(state: dict[str, Any], reference: dict[str, Any]) -> list[str]:
    def cell(key: str, factor: float = 1) -> str:
        return f"{factor * state[key]:.3f} ± {factor * state[f'{key}_error']:.3f}"

    if "error" in state:
        return [f"{reference['energy_ev']:.3f}", state["error"], "", "", ""]
    ours = [cell(f"excitation_{x}", _EV) for x in ("energy", "estimate")]
    ours += [cell("oscillator_strength"), cell("overlap")]
    return [f"{reference['energy_ev']:.3f}", *ours]


def _equation_of_motion(molecule: wfhub.Molecule, count: int, basis: str) -> list[float]:
    """In eV. For an open shell these are the lowest states of its S_z, whatever their spin."""
    atoms = list(zip(molecule.symbols, molecule.coords.tolist(), strict=True))
    mol = gto.M(atom=atoms, unit="bohr", basis=basis, spin=molecule.spin, verbose=0)
    ground = cc.CCSD(scf.HF(mol).run()).run()
    solve = ground.eomee_ccsd if molecule.spin else ground.eomee_ccsd_singlet
    return sorted(_EV * solve(nroots=count + 2)[0])[:count]
