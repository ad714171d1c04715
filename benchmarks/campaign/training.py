"""Runs that train for as long as their part allows."""

import collections
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import wfhub
from benchmarks.campaign.worker import Context
from wfhub.calculation.baselines import solve_all
from wfhub.calculation.planning import plan
from wfhub.hub.choice import best_bundled
from wfhub.molecules.molecule import species
from wfhub.schema import merged
from wfhub.settings.layers import NEW_BASE, Layer, Request
from wfhub.settings.recipes import load_recipe
from wfhub.training.memory import rough_shape

_ENDLESS = 10**7
_REHEARSED_STEPS = 8
_SECONDS_TO_FINISH = 75
_SHAPES = 11  # compiling for more would leave no time to train


def _until_time_is_short(context: Context) -> Callable[[dict[str, Any]], bool]:
    def is_over(row: dict[str, Any]) -> bool:
        is_rehearsed = context.rehearsal and row["step"] >= _REHEARSED_STEPS
        return is_rehearsed or context.seconds_left < _SECONDS_TO_FINISH

    return is_over


def deep(context: Context, molecule: str, base: None, settings: dict[str, Any]) -> None:
    run = wfhub.train(
        molecule,
        steps=_ENDLESS,
        eval_samples=1,
        callback=_until_time_is_short(context),
        settings={"walkers": 1024, "sampler.burn_in": 200} | settings,
    )
    result, tenth = run.result, max(run.result["steps"] // 10, 1)
    energies = run.history["energy"]
    context.found(
        steps=result["steps"],
        energy_by_tenth=[energies[k : k + tenth].mean() for k in range(0, len(energies), tenth)],
    )
    # A sample costs less to evaluate than to train on, so this many fit into the time that is left.
    pace = result["training_samples"] / result["training_seconds"]
    samples = min(result["training_samples"], int(pace * context.seconds_left))
    context.found(result=wfhub.resume(run, steps=result["steps"], eval_samples=samples).result)


def _next_stage(settings: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The newest universal base, and what turns its recipe into that of a further stage."""
    name = best_bundled([wfhub.Molecule.load("water")])
    # Compiling for the held-out molecules would take the time that is left for training.
    own = {"name": f"{name}-further", "held_out": [], "molecules": _of_commonest_shapes(name)}
    return name, merged(own, settings)


def _of_commonest_shapes(recipe: str) -> list[str]:
    """Its entries that share the most compiled code, in its order."""
    entries = load_recipe(recipe, []).facts["molecules"]
    shapes = [rough_shape(wfhub.Molecule.load(entry)) for entry in entries]
    commonest = dict(collections.Counter(shapes).most_common(_SHAPES))
    return [entry for entry, shape in zip(entries, shapes, strict=True) if shape in commonest]


def solve_orbitals(context: Context, settings: dict[str, Any], share: int, shares: int) -> None:
    """A molecule's geometries start from each other, so they stay in one process."""
    name, overrides = _next_stage(settings)
    recipe = load_recipe(name, [Layer("", overrides)])
    manifest = plan(Request("", NEW_BASE, recipe.molecules, recipe.given), name).manifest
    by_kind: dict[tuple, list[wfhub.Molecule]] = {}
    for molecule in manifest.geometries:
        by_kind.setdefault(species(molecule), []).append(molecule)
    kinds = sorted(by_kind.values(), key=lambda own: -len(own) * own[0].n_electrons ** 2)
    for molecules in kinds[share::shares]:
        solve_all(molecules, manifest.settings, None, tolerant=False)


def stage(context: Context, settings: dict[str, Any]) -> None:
    (name, overrides), began = _next_stage(settings), time.time()
    stop = _until_time_is_short(context)
    result = wfhub.pretrain(
        name, base=name, steps=_ENDLESS, callback=stop, settings=overrides
    ).result
    shutil.copytree(result["base"], Path(context.out) / "base")
    facts = {key: result[key] for key in ("steps", "training_samples", "training_seconds")}
    context.found(parent=name, seconds=time.time() - began, **facts)
