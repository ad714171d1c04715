"""Checks that real XYZ files, from many programs, read as their expected.json says."""

import json
import math

from common import DATA

from wfhub.molecules.molecule import load_many


def main() -> None:
    expected = json.loads((DATA / "xyz" / "expected.json").read_text())
    wrong = []
    for name, facts in expected.items():
        first, *rest = load_many(DATA / "xyz" / name)
        found = (1 + len(rest), list(first.symbols), first.charge, first.spin)
        spin = first.n_electrons % 2 if facts["spin"] is None else facts["spin"]
        if found != (
            facts["frames"],
            facts["symbols"],
            facts["charge"] or 0,
            spin,
        ) or not math.isclose(first.nuclear_repulsion, facts["nuclear_repulsion"], abs_tol=1e-6):
            wrong.append(name)
    print(f"{len(expected) - len(wrong)} of {len(expected)} files read as expected.")
    raise SystemExit(f"Misread: {', '.join(wrong)}" if wrong else 0)


if __name__ == "__main__":
    main()
