"""Results as a person reads them."""

import json
import math
from typing import Any

from tabulate import tabulate

from wfhub.errors import printable
from wfhub.units import PER_HARTREE

_OF_EXCITED = ("excitation_energy", "excitation_estimate", "oscillator_strength")
_ENDINGS = {
    "plateau": ". It stopped because more no longer paid",
    "cap": ". It stopped at its cap: `resume` with more --steps may gain more",
}


def of_run(result: dict[str, Any]) -> str:
    if "settings" in result:
        return _explanation(result["settings"])
    if "scratch" in result:
        return _comparison(result)
    if "species" in result:
        lines = _reaction(result)
    else:
        lines = _table(result["results"]) if "results" in result else _energies(result)
    for row in result.get("results", [result]):
        lines += _states(row, "results" in result)
    if result.get("held_out"):
        lines += ["", "Held out, with no training:", *_table(result["held_out"]), ""]
    lines += _cores(result)
    if barrier := result.get("barrier"):
        path = f"from geometry {barrier['from']} to {barrier['to']}, counted from 0"
        lines.append(_line("Barrier", f"{_with_error(barrier, 'energy')} Ha, {path}"))
        lines += _lowered(barrier, "Ha")
    if "converged" in result:
        verdict = "Converged" if result["converged"] else "Not converged"
        lines.append(f"{verdict} after {len(result['trajectory'])} geometries. In bohr:")
        lines += _atoms(result) + _structure(result)
    if result.get("precision_reached") is False:
        lines.append(_line("Precision", "missed: the evaluation ended at its cap of samples"))
    training = f"{result['steps']:,} steps, {result['training_samples']:,} local energies"
    if result["rejected_updates"]:
        training += f", {result['rejected_updates']} updates rejected"
    training += _ENDINGS.get(result.get("stopped_by") or "", "")
    lines += [
        _line("Training", training),
        _line("Time", f"{result['seconds']:.0f} s on {result['device']}"),
        _line("Run", result["run"]),
    ]
    if "results" in result and result["base"]:
        lines.append(_line("Base", result["base"]))
    return "\n".join(lines)


def of_bases(rows: list[dict[str, Any]]) -> str:
    def use(row: dict[str, Any]) -> str:
        better = row.get("superseded_by")
        return f"Superseded by {better}" if better else row.get("purpose", "")

    cells = [[row["name"], row["parameters"], _elements(row), use(row)] for row in rows]
    header = ["Name", "Weights", "Elements", "For" * any(map(use, rows))]
    return tabulate(cells, header, "plain", intfmt=",") if rows else "No bases were found."


def of_base(facts: dict[str, Any]) -> str:
    budget = f"{facts['steps']:,} steps, {facts['training_samples']:,} local energies"
    lines = {
        "Base": facts["name"],
        "About": facts["description"],
        "Elements": _elements(facts),
        "Weights": f"{facts['parameters']:,} ({facts['preset']}: {', '.join(facts['parts'])})",
        "Training": f"{budget}, {facts['geometries']} geometries",
        "Parent": facts["parent"],
        "Licence": facts["license"] or "not stated",
        "Source": facts["source"],
        "Folder": facts["path"],
    }
    return "\n".join(_line(label, text) for label, text in lines.items() if text)


def of_publication(result: dict[str, Any]) -> str:
    lines = [f"{name:<18} {size:>10,} bytes" for name, size in result["files"].items()]
    if result["dry_run"]:
        return "\n".join([*lines, f"Dry run: these would go to {result['repository']}."])
    name = f"{result['repository']}@{result['tag'] or result['commit']}"
    return "\n".join([*lines, f"Published. Others use it with --base {name}"])


def of_density(result: dict[str, Any]) -> str:
    grid = f"{' x '.join(map(str, result['shape']))} points, {result['spacing']:g} bohr apart"
    counts = f"{result['electrons']:.3f} electrons, spin {result['spin']:z.3f}"
    lines = [_line("Molecule", result["molecule"]), _line("Grid", grid), *_cores(result)]
    lines.append(_line("Integral", f"{counts}, from {result['samples']:,} samples"))
    return "\n".join(lines + [_line("File", name) for name in result["files"]])


def of_checkup(report: dict[str, Any]) -> str:
    lines = [
        _line("System", f"{report['system']}, Python {report['python']}"),
        _line("Versions", ", ".join(f"{k} {x}" for k, x in report["versions"].items())),
        *(_line("Cache", f"{k}: {x or 'cannot be written'}") for k, x in report["caches"].items()),
    ]
    for device in report["devices"]:
        log_abs, energy = (device[f"{key}_error"] for key in ("log_abs", "local_energy"))
        off = "its values are not finite"
        if log_abs is not None and energy is not None:
            off = f"off float64 by {log_abs:.0e} in log|psi|, {energy:.0e} Ha in the local energy"
        lines.append(_line(f"Device {device['id']}", f"{device['kind']}, {off}"))
    if speed := report.get("samples_per_second"):
        lines.append(_line("Speed", f"{speed:,.0f} samples a second on {report['molecule']}"))
    lines += [_line("Problem", problem) for problem in report["problems"]] or ["All is well."]
    return "\n".join(lines)


def of_molecule(facts: dict[str, Any]) -> str:
    frames = f", first of {facts['frames']} frames" if facts["frames"] > 1 else ""
    is_open = facts["spin_chosen"] and len(facts["symbols"]) > 1
    spin = f"{facts['spin']}" + " (not stated: a run takes the lowest state)" * is_open
    return "\n".join(
        [
            f"{facts['name']}: charge {facts['charge']}, spin {spin}{frames}",
            f"Nuclear repulsion {facts['nuclear_repulsion']:.6f} Ha. Coordinates in bohr:",
            *_atoms(facts),
        ]
    )


def _elements(base: dict[str, Any]) -> str:
    return " ".join(base["elements"]) + (f" ({base['ecp']})" if base.get("ecp") else "")


def _cores(result: dict[str, Any]) -> list[str]:
    note = "on Li and heavier: do not compare with all-electron energies"
    return [_line("Cores", f"{result['ecp']} {note}")] if result.get("ecp") else []


def _atoms(facts: dict[str, Any]) -> list[str]:
    atoms = zip(facts["symbols"], facts["coords"], strict=True)
    return [f"{symbol:<2} {x:z14.6f} {y:z14.6f} {z:z14.6f}" for symbol, (x, y, z) in atoms]


def _structure(result: dict[str, Any]) -> list[str]:
    lines = []
    for label, key, unit in (("Bond", "bonds", "bohr"), ("Angle", "angles", "degrees")):
        for row in result.get(key, []):
            atoms = "-".join(f"{result['symbols'][k]}{k + 1}" for k in row["atoms"])
            lines.append(_line(label, f"{atoms}  {_rounded(row['value'], row['error'])} {unit}"))
    if "wavenumbers" not in result:
        return lines
    for value, error in zip(result["wavenumbers"], result["wavenumbers_error"], strict=True):
        mark = ", imaginary" * (value < 0)
        lines.append(_line("Vibration", f"{_rounded(value, error)} cm^-1{mark}"))
    return [*lines, _line("Zero-point", f"{_with_error(result, 'zero_point_energy')} Ha, harmonic")]


def _comparison(result: dict[str, Any]) -> str:
    rows = [
        [f"{points[0]['training_samples']:,}"]
        + [cell for x in points for cell in (_with_error(x, "energy"), f"{x['seconds']:.1f}")]
        for points in zip(result["base"], result["scratch"], strict=True)
    ]
    lines = _columns(rows, "Samples", "From base (Ha)", "s", "From scratch (Ha)", "s")
    if result["speedup"] is None:
        verdict = "cannot be measured from these budgets"
    else:
        bound = "at least " * result["speedup_is_lower_bound"]
        error = f" +/- {result['speedup_error']:.1f}"
        verdict = f"{bound}{result['speedup']:.1f}{error} times in samples"
    speedup = _line("Speed-up", f"{verdict}, to {result['target']:.5f} Ha")
    return "\n".join([*lines, *_cores(result), speedup, _line("Run", result["run"])])


def _energies(result: dict[str, Any]) -> list[str]:
    def beside(label: str, other: float, note: str = "") -> str:
        gap = 1000 * (result["energy"] - other)
        side = "above" if gap > 0 else "below"
        return _line(label, f"{other:.5f} Ha, ours is {abs(gap):.1f} mHa {side}{note}")

    lines = [
        _line("Molecule", _with_state(result)),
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
    lines[2:2] = _lowered(result, "Ha")
    if reference := result["reference"]:
        lines.append(
            beside(
                "Reference", reference["energy"], f" ({reference['method']}; {reference['source']})"
            )
        )
    if "spin_squared" in result:
        lines.append(_line("<S^2>", _with_error(result, "spin_squared")))
    if "dipole" in result:
        components = zip(result["dipole"], result["dipole_error"], strict=True)
        dipole = ", ".join(f"{value:z.3f} +/- {error:.3f}" for value, error in components)
        lines.append(_line("Dipole", f"({dipole}) e bohr"))
    if "quadrupole" in result:
        rows = zip(result["quadrupole"], result["quadrupole_error"], strict=True)
        diagonal = (f"{x[k]:z.3f} +/- {bars[k]:.3f}" for k, (x, bars) in enumerate(rows))
        lines.append(_line("Quadrupole", f"({', '.join(diagonal)}) e bohr^2, xx, yy and zz"))
    if "forces" in result:
        lines.append(_line("Forces", "Ha/bohr, on each atom in the input's order and axes"))
        for atom, pair in enumerate(zip(result["forces"], result["forces_error"], strict=True)):
            cells = (f"{value:z10.5f} +/- {error:.5f}" for value, error in zip(*pair, strict=True))
            lines.append(f"{atom + 1:>4}  {''.join(cells)}")
    return lines


def _states(result: dict[str, Any], is_named: bool) -> list[str]:
    titles = {"energy": "Energy (Ha)", "projected_energy": "Projected", "estimate": "Estimate"}
    titles |= {"excitation_energy": "Excitation (eV)", "excitation_estimate": "By estimates"}
    titles |= {"oscillator_strength": "Strength", "spin_squared": "<S^2>", "overlap": "Overlap"}
    if "states" not in result or "error" in result:
        return []
    keys, sound = (
        [x for x in titles if x in result],
        [x for x in result["states"] if "error" not in x],
    )

    def cell(state: dict[str, Any], key: str) -> str:
        factor = PER_HARTREE["eV"] if key.startswith("excitation") else 1
        return _with_error(state, key, factor) if state["state"] or key not in _OF_EXCITED else ""

    rows = [[str(x["state"]), *(cell(x, key) for key in keys)] for x in sound]
    failed = [f"{x['state']:<6} {x['error']}" for x in result["states"][len(sound) :]]
    heading = [printable(result["molecule"])] * is_named
    return ["", *heading, *_columns(rows, "State", *(titles[key] for key in keys)), *failed, ""]


def _reaction(result: dict[str, Any]) -> list[str]:
    rows = [x | {"molecule": f"{x['coefficient']:+g} {x['molecule']}"} for x in result["species"]]
    lines = [*_table(rows), _line("Reaction", printable(result["equation"]))]
    for unit, factor in ({"Ha": 1.0} | PER_HARTREE).items():
        text = f"{_with_error(result, 'energy', factor)} {unit}"
        lines.append(_line("Energy" * (unit == "Ha"), text))
    lines += _lowered(result, "kcal/mol")
    if lost := result["electrons_lost"]:
        lines.append(_line("Charge", f"changes by {lost:+g}; a free electron counts as 0"))
    return [*lines, "These are electronic energies, without zero-point or thermal terms."]


def _with_state(result: dict[str, Any]) -> str:
    chosen = f", spin {result['spin']} (chosen as the lowest state)" if "spin" in result else ""
    return printable(result["molecule"]) + chosen * bool(result.get("spin_chosen"))


def _lowered(result: dict[str, Any], unit: str) -> list[str]:
    """Results that earlier releases stored have neither line."""
    notes = {"projected_energy": "with the nodes fixed", "estimate": "of the exact one; no bound"}
    lines, factor = [], PER_HARTREE.get(unit, 1)
    for key in (key for key in notes if key in result):
        label = key.partition("_")[0].capitalize()
        lines.append(_line(label, f"{_with_error(result, key, factor)} {unit}, {notes[key]}"))
    return lines


def _table(results: list[dict[str, Any]]) -> list[str]:
    titles = {"energy": "Energy (Ha)", "projected_energy": "Projected"}
    titles |= {"estimate": "Estimate (no bound)"}
    keys = [key for key in titles if any(key in row for row in results)]

    def cells(row: dict[str, Any]) -> list[str]:
        if "error" in row:
            return [""] * len(keys) + [row["error"]]
        chosen = f", spin {row.get('spin')} chosen" * bool(row.get("spin_chosen"))
        return [*(_with_error(row, key) for key in keys), f"{row['casscf_energy']:.5f}{chosen}"]

    rows = [[printable(row["molecule"]), *cells(row)] for row in results]
    return _columns(rows, "Geometry", *(titles[key] for key in keys), "CASSCF")


def _explanation(settings: list[dict[str, Any]]) -> str:
    rows = [
        [x["key"], json.dumps(x["value"]), json.dumps(x["plain"]), printable(x["layer"])]
        for x in settings
    ]
    return "\n".join(_columns(rows, "Setting", "Value", "Plain default", "Set by"))


def _columns(rows: list[list[str]], *header: str) -> list[str]:
    return tabulate(rows, header, "plain", disable_numparse=True).split("\n")


def _with_error(result: dict[str, Any], key: str, factor: float = 1) -> str:
    return _rounded(factor * result[key], factor * result[f"{key}_error"])


def _rounded(value: float, error: float) -> str:
    """Two significant digits of the error, and as many decimals of the value."""
    decimals = max(1, 1 - math.floor(math.log10(max(error, 1e-5))))
    return f"{value:z.{decimals}f} +/- {error:.{decimals}f}"


def _line(label: str, text: str) -> str:
    return f"{label:<10} {text}"
