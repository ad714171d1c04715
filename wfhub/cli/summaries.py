"""Results as a person reads them."""

import math
from typing import Any


def summarise_run(result: dict[str, Any]) -> str:
    lines = _table(result["results"]) if "results" in result else _energies(result)
    training = f"{result['steps']:,} steps, {result['training_samples']:,} local energies"
    if result["rejected_updates"]:
        training += f", {result['rejected_updates']} updates rejected"
    lines += [
        _line("Training", training),
        _line("Time", f"{result['seconds']:.0f} s on {result['device']}"),
        _line("Run", result["run"]),
    ]
    if "results" in result and "base" in result:
        lines.append(_line("Base", result["base"]))
    return "\n".join(lines)


def summarise_molecule(facts: dict[str, Any]) -> str:
    frames = f", first of {facts['frames']} frames" if facts["frames"] > 1 else ""
    atoms = zip(facts["symbols"], facts["coords"], strict=True)
    return "\n".join(
        [
            f"{facts['name']}: charge {facts['charge']}, spin {facts['spin']}{frames}",
            f"Nuclear repulsion {facts['nuclear_repulsion']:.6f} Ha. Coordinates in bohr:",
            *(f"{symbol:<2} {x:14.6f} {y:14.6f} {z:14.6f}" for symbol, (x, y, z) in atoms),
        ]
    )


def _energies(result: dict[str, Any]) -> list[str]:
    def beside(label: str, other: float, note: str = "") -> str:
        gap = 1000 * (result["energy"] - other)
        side = "above" if gap > 0 else "below"
        return _line(label, f"{other:.5f} Ha, ours is {abs(gap):.1f} mHa {side}{note}")

    lines = [
        _line("Molecule", result["molecule"]),
        _line(
            "Energy",
            f"{_with_error(result, 'energy')} Ha, from {result['eval_samples']:,} fresh samples",
        ),
        beside(
            "CASSCF",
            result["casscf_energy"],
            "" if result["casscf_converged"] else " (unconverged)",
        ),
    ]
    if reference := result["reference"]:
        lines.append(
            beside(
                "Reference", reference["energy"], f" ({reference['method']}; {reference['source']})"
            )
        )
    if "spin_squared" in result:
        components = zip(result["dipole"], result["dipole_error"], strict=True)
        dipole = ", ".join(f"{value:.3f} +/- {error:.3f}" for value, error in components)
        lines.append(_line("<S^2>", _with_error(result, "spin_squared")))
        lines.append(_line("Dipole", f"({dipole}) e bohr"))
    return lines


def _table(results: list[dict[str, Any]]) -> list[str]:
    width = max(10, *(len(result["molecule"]) for result in results))
    return [f"{'Geometry':<{width}} {'Energy (Ha)':>24} {'CASSCF':>11}"] + [
        f"{row['molecule']:<{width}} {_with_error(row, 'energy'):>24} {row['casscf_energy']:11.5f}"
        for row in results
    ]


def _with_error(result: dict[str, Any], key: str) -> str:
    """Two significant digits of the error, and as many decimals of the value."""
    error = result[f"{key}_error"]
    decimals = max(1, 1 - math.floor(math.log10(max(error, 1e-5))))
    return f"{result[key]:.{decimals}f} +/- {error:.{decimals}f}"


def _line(label: str, text: str) -> str:
    return f"{label:<10} {text}"
