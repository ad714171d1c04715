"""The first generation from scratch on atoms and small molecules, against exact energies."""

import argparse
import tempfile

from common import FIRST_GENERATION, print_header, print_row

import wfhub
from wfhub.molecules.references import reference_for

# (molecule, spin, steps, exact energy where the package has none). Triplet He, H- and Li+ are the
# textbook non-relativistic values; H2 at 10 bohr is two atoms and 9 microhartree of dispersion.
EXACT = [
    ("H", None, 1000, None),
    ("He+", None, 1000, None),
    ("H2+", None, 1000, None),
    ("He", None, 1000, None),
    ("He", 2, 1000, -2.175229),
    ("H-", None, 1000, -0.527751),
    ("Li+", None, 1000, -7.279913),
    ("Li", None, 1000, None),
    ("H2", None, 1000, None),
    ("H2:r=10", None, 1000, -1.000009),
    ("HeH+", None, 1000, None),
    ("H3+", None, 1000, None),
    ("LiH", None, 2000, None),
    ("Be", None, 3000, None),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", help="only these")
    chosen = parser.parse_args().molecules
    print_header(
        "Molecule",
        "Steps",
        "Energy (Ha)",
        "Above reference (mHa)",
        "Below CASSCF (mHa)",
        "Rejected",
    )
    for name, spin, steps, exact in EXACT:
        label = f"triplet {name}" if spin == 2 else name
        if chosen and label not in chosen:
            continue
        molecule = wfhub.Molecule.load(name, spin=spin)
        options = {"steps": steps, "eval_samples": 200_000, "settings": FIRST_GENERATION}
        with tempfile.TemporaryDirectory() as folder:
            result = wfhub.train(molecule, out=folder, **options).result
        energy, error, reference = result["energy"], result["energy_error"], reference_for(molecule)
        exact = exact or (reference and reference.energy)
        print_row(
            label,
            steps,
            f"{energy:.5f} ± {error:.5f}",
            f"{1000 * (energy - exact):.2f}",
            f"{1000 * (result['casscf_energy'] - energy):.0f}",
            result["rejected_updates"],
        )


if __name__ == "__main__":
    main()
