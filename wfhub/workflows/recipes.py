"""Recipes: the settings of a run, with a name and the molecules to train on."""

import os
from pathlib import Path
from typing import Any

from pydantic import Field

from wfhub.bundled import bundled_folder
from wfhub.errors import InputError, quoted, suggest
from wfhub.hub.base import NAME_PATTERN
from wfhub.molecules.limits import MAX_GEOMETRIES
from wfhub.molecules.loading import load_many
from wfhub.molecules.molecule import Molecule
from wfhub.schema import merged
from wfhub.training.settings import Settings
from wfhub.workflows.options import PathText, read_toml

# Many geometries make one evaluation each, and the shared weights see many more steps.
_DEFAULTS = {"eval_samples": 20_000, "optimizer": {"decay_steps": 1000}}


class Recipe(Settings):
    name: str = Field(pattern=NAME_PATTERN)
    molecules: list[str] = Field(min_length=1)
    description: str = Field(default="", max_length=2000)
    license: str | None = Field(default=None, pattern=r"^[a-z0-9.+-]{1,40}$")


def load_recipe(source: PathText, overrides: dict[str, Any]) -> tuple[Recipe, list[Molecule]]:
    """Files of molecules are looked for beside the recipe."""
    bundled = {path.stem: path for path in bundled_folder("recipes").glob("*.toml")}
    path = bundled.get(source, Path(source)) if isinstance(source, str) else Path(source)
    if not os.path.exists(path):
        raise InputError(
            f"{quoted(str(source))} is neither a file nor a bundled recipe "
            f"({', '.join(sorted(bundled))}).{suggest(str(source), bundled)}"
        )
    recipe = Recipe.parse(merged(_DEFAULTS, read_toml(path), overrides), str(source))
    molecules: list[Molecule] = []
    for entry in recipe.molecules:
        molecules += load_many(entry, folder=path.parent)
        if len(molecules) > MAX_GEOMETRIES:
            raise InputError(f"{source} has more than {MAX_GEOMETRIES:,} geometries.")
    return recipe, molecules
