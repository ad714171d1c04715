"""Recipes: the settings of a run, with a name and the molecules to train on."""

import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from wfhub.bundled import bundled_folder
from wfhub.errors import InputError, quoted, suggest
from wfhub.hub.base import LICENSE_PATTERN, NAME_PATTERN
from wfhub.hub.finetuning import FineTuning
from wfhub.molecules.distortions import Distortions
from wfhub.molecules.geometry import BOHR_IN_ANGSTROM
from wfhub.molecules.limits import MAX_GEOMETRIES
from wfhub.molecules.molecule import Molecule, is_same_geometry, load_many
from wfhub.schema import merged
from wfhub.settings.layers import Layer, flattened
from wfhub.settings.options import PathText, each_of, read_toml
from wfhub.training.settings import Settings

_HELD_OUT_BUDGETS = {"held_out_steps", "held_out_precision"}


class Recipe(Settings):
    name: str = Field(pattern=NAME_PATTERN)
    molecules: list[str] = Field(min_length=1)
    description: str = Field(default="", max_length=2000)
    license: str | None = Field(default=None, pattern=LICENSE_PATTERN)
    base: str | None = Field(default=None, min_length=1)
    finetuning: FineTuning = FineTuning()
    distortions: Distortions = Distortions()
    held_out: list[str] = Field(default_factory=list)
    held_out_steps: int = Field(default=0, ge=0, le=10**9)
    held_out_precision: float | None = Field(default=None, ge=1e-6, le=1)
    geometry_only: bool = False


class LoadedRecipe(NamedTuple):
    facts: dict[str, Any]
    given: list[Layer]
    molecules: list[Molecule]
    base: Any
    held_out: list[Molecule]


def load_recipe(source: PathText | Mapping[str, Any], overrides: list[Layer]) -> LoadedRecipe:
    """Files of molecules, and a base's folder, are looked for beside the recipe."""
    if isinstance(source, Mapping):
        (content, objects), folder, source = _as_text(source), Path(), "The recipe"
    else:
        content, objects, folder = read_toml(path := _path_of(source)), {}, path.parent
    given = [Layer(str(source), content), *overrides]
    own_keys = Recipe.model_fields.keys() - Settings.model_fields.keys()
    recipe = Recipe.parse(flattened(given), str(source), draft=True)

    def geometries(key: str, entry: str) -> list[Molecule]:
        try:
            return objects.get(entry) or load_many(
                entry, geometry_only=recipe.geometry_only, folder=folder
            )
        except InputError as error:
            raise InputError(f"{source}: {key}: {error}") from None

    molecules = each_of(recipe.molecules, functools.partial(geometries, "molecules"))
    if len(molecules) + sum(map(recipe.distortions.count, molecules)) > MAX_GEOMETRIES:
        raise InputError(f"{source}: distortions: there are over {MAX_GEOMETRIES:,} geometries.")
    # After all the originals, so that round robin changes the molecule as often as the recipe does.
    rng = np.random.default_rng(recipe.seed)
    copies = itertools.zip_longest(*(recipe.distortions.of(m, rng) for m in molecules))
    molecules += [molecule for turn in copies for molecule in turn if molecule]
    held_out = []
    if recipe.held_out:
        held_out = each_of(recipe.held_out, functools.partial(geometries, "held_out"))
    idle = recipe.model_fields_set & _HELD_OUT_BUDGETS
    if idle and "held_out" not in recipe.model_fields_set:  # an empty list turns them off
        raise InputError(f"{source}: {min(idle)} needs held_out molecules.")
    for unseen, seen in itertools.product(held_out, molecules):
        if is_same_geometry(unseen, seen):
            raise InputError(f"{source}: held_out: {unseen.name} is trained on, as {seen.name}.")

    beside = folder / os.path.expanduser(recipe.base or "")
    rare = {"geometry_only", *_HELD_OUT_BUDGETS}
    facts = recipe.model_dump(include=own_keys - rare - {"base", "finetuning"})
    facts |= recipe.model_dump(include=rare, exclude_defaults=True)
    return LoadedRecipe(
        facts | {"finetuning": recipe.finetuning.model_dump(exclude_none=True)},
        [
            Layer(name, {k: x for k, x in merged(own).items() if k not in own_keys})
            for name, own in given
        ],
        molecules,
        objects.get("base") or (beside if recipe.base and os.path.isdir(beside) else recipe.base),
        held_out,
    )


def _path_of(source: PathText) -> Path:
    bundled = {path.stem: path for path in bundled_folder("recipes").glob("*.toml")}
    path = bundled.get(source, Path(source)) if isinstance(source, str) else Path(source)
    if not os.path.exists(path):
        raise InputError(
            f"{quoted(str(source))} is neither a file nor a bundled recipe "
            f"({', '.join(sorted(bundled))}).{suggest(str(source), bundled)}"
        )
    return path


def inline(symbols: Sequence[str], coords: list[list[float]]) -> str:
    """As `--molecule` takes them, with every digit."""
    atoms = zip(symbols, coords, strict=True)
    return "; ".join(" ".join([symbol, *map(repr, place)]) for symbol, place in atoms)


def _as_text(recipe: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The recipe as a file would hold it, and the objects that its entries stand for."""
    content, objects = dict(recipe), {}

    def entry(x: Any) -> Any:
        if not isinstance(x, Molecule):
            return os.fspath(x) if isinstance(x, os.PathLike) else x
        text = inline(x.symbols, (x.coords * BOHR_IN_ANGSTROM).tolist())
        text += f":charge={x.charge}" + f",spin={x.spin}" * (not x.spin_chosen)
        objects[text] = [x]
        return text

    for key in content.keys() & {"molecules", "held_out"}:
        own = content[key]
        content[key] = [entry(x) for x in (own if isinstance(own, list | tuple) else [own])]
    if not isinstance(content.get("base", ""), str):
        objects["base"] = content.pop("base")
    return content, objects
