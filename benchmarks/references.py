"""Published geometries and energies, which README.md here says how to get."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

import wfhub
from benchmarks.bench import ROOT, milli
from wfhub.bundled import bundled_folder
from wfhub.hub.base import contents
from wfhub.molecules.molecule import is_same_geometry, load_many
from wfhub.vmc.statistics import error_of_mean

Values = Float[np.ndarray, " geometries"]
# A base by itself. Fresh heads would change nothing but the cost.
UNTRAINED: dict[str, Any] = {"steps": 0, "settings": {"sharing": "all", "sampler.burn_in": 200}}
_DATA = Path(os.environ.get("WFHUB_BENCHMARK_DATA", ROOT.parent / "shared"))


class Published(NamedTuple):
    molecules: list[wfhub.Molecule]
    energies: Values
    parameters: list[dict[str, float]]

    def at(self, indices: Any) -> "Published":
        chosen = np.arange(len(self.molecules))[indices]
        molecules, parameters = ([x[k] for k in chosen] for x in (self.molecules, self.parameters))
        return Published(molecules, self.energies[chosen], parameters)


def entries(name: str) -> list[dict[str, Any]]:
    return list(json.loads((_DATA / "reference" / f"{name}.json").read_text())["entries"])


def published(name: str) -> Published:
    """A name with ranges stands in at toy size, with energies of zero."""
    if ":" in name:
        molecules = load_many(name)
        return Published(molecules, np.zeros(len(molecules)), [{}] * len(molecules))
    rows = entries(name)
    return Published(
        [wfhub.Molecule(x["symbols"], x["coords"], x["charge"], x["spin"]) for x in rows],
        np.array([x["energy"] for x in rows], float),
        [x.get("params", {}) for x in rows],
    )


def energies_of(run: wfhub.Run) -> tuple[Values, Values]:
    """With their errors."""
    rows = run.result.get("results", [run.result])
    return np.array([x["energy"] for x in rows]), np.array([x["energy_error"] for x in rows])


def milli_mean(values: Values, errors: Values, digits: int = 2) -> str:
    return milli(values.mean(), error_of_mean(errors), digits)


def check_unseen(base: str, molecules: list[wfhub.Molecule], any_geometry: bool = False) -> None:
    """Stops if the base or a parent has seen these geometries, or any of these molecules."""
    config = contents(wfhub.load_base(base))[0]
    for row in config.training_set:
        seen = wfhub.Molecule(row.symbols, row.coords, row.charge, row.spin)
        for molecule in molecules:
            is_alike = sorted(row.symbols) == sorted(molecule.symbols)
            if is_alike and (any_geometry or is_same_geometry(seen, molecule)):
                raise SystemExit(f"{base} was trained on {row.name}, which should be held out.")
    if config.parent:
        stage = bundled_folder("recipes") / "stages" / config.parent.name
        check_unseen(config.parent.source or str(stage), molecules, any_geometry)
