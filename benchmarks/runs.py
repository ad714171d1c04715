"""Benchmarks made of ordinary runs, which stay in a folder so that they can be continued."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

import wfhub
from wfhub.bundled import bundled_folder
from wfhub.hub.base import contents
from wfhub.molecules.geometry import distances

Values = Float[np.ndarray, " geometries"]
# A base by itself. Fresh heads would change nothing but the cost.
UNTRAINED = {"steps": 0, "settings": {"sharing": "all", "sampler.burn_in": 200}}


def finished(path: Path, workflow: Callable[..., wfhub.Run], *given: Any, **options: Any) -> Any:
    """The run in `path`, which is begun, completed or extended to `steps` if need be."""
    if not path.exists():
        return workflow(*given, out=path, **options)
    if (
        options.get("steps", 0)
        > json.loads((path / "settings.json").read_text())["settings"]["steps"]
    ):
        return wfhub.resume(path, steps=options["steps"])
    return wfhub.load_run(path) if (path / "result.json").exists() else wfhub.resume(path)


def energies_of(run: wfhub.Run) -> tuple[Values, Values]:
    """With their errors."""
    rows = run.result.get("results", [run.result])
    return np.array([r["energy"] for r in rows]), np.array([r["energy_error"] for r in rows])


def molecules_of(entries: list[dict[str, Any]]) -> list[wfhub.Molecule]:
    return [wfhub.Molecule(e["symbols"], e["coords"], e["charge"], e["spin"]) for e in entries]


def milli_mean(values: Values, errors: Values, digits: int = 2) -> str:
    mean, error = 1000 * values.mean(), 1000 * np.linalg.norm(errors) / len(errors)
    return f"{mean:.{digits}f} ± {error:.{digits}f}".replace("-", "\N{MINUS SIGN}")


def check_unseen(base: str, molecules: list[wfhub.Molecule], any_geometry: bool = False) -> None:
    """Stops if the base or a parent has seen these geometries, or any of these molecules."""

    def lengths(geometry: Any) -> Float[np.ndarray, " pairs"]:
        return np.sort(distances(np.array(geometry.coords)), axis=None)

    config = contents(wfhub.load_base(base))[0]
    for row in config.training_set:
        for molecule in molecules:
            if sorted(row.symbols) == sorted(molecule.symbols) and (
                any_geometry or np.allclose(lengths(row), lengths(molecule), atol=1e-3)
            ):
                raise SystemExit(f"{base} was trained on {row.name}, which should be held out.")
    if config.parent:
        stage = bundled_folder("recipes") / "stages" / config.parent.name
        check_unseen(config.parent.source or str(stage), molecules, any_geometry)


def run_parts(parts: dict[str, Callable[[Path], None]], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--folder", type=Path, default=Path("runs/results"), help="runs found there are reused"
    )
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for part in args.parts:
        parts[part](args.folder)
        print()
