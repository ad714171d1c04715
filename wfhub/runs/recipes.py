"""Recipes: the settings of a run, with a name and the molecules to train on."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from wfhub.bundled import bundled_folder
from wfhub.errors import InputError, quoted, suggest
from wfhub.hub.base import LICENSE_PATTERN, NAME_PATTERN
from wfhub.hub.finetuning import FineTuning
from wfhub.molecules.molecule import Molecule, load_many
from wfhub.runs.options import PathText, each_of, read_toml
from wfhub.schema import merged
from wfhub.training.settings import Settings

# Many geometries make one evaluation each, and the shared weights see many more steps.
RECIPE_DEFAULTS = {"eval_samples": 20_000, "optimizer": {"decay_steps": 1000}}


class Recipe(Settings):
    name: str = Field(pattern=NAME_PATTERN)
    molecules: list[str] = Field(min_length=1)
    description: str = Field(default="", max_length=2000)
    license: str | None = Field(default=None, pattern=LICENSE_PATTERN)
    base: str | None = Field(default=None, min_length=1)
    finetuning: FineTuning = FineTuning()


class LoadedRecipe(NamedTuple):
    facts: dict[str, Any]
    asked: dict[str, Any]
    molecules: list[Molecule]
    base: PathText | None


def load_recipe(source: PathText, overrides: dict[str, Any]) -> LoadedRecipe:
    """Files of molecules, and a base's folder, are looked for beside the recipe."""
    bundled = {path.stem: path for path in bundled_folder("recipes").glob("*.toml")}
    path = bundled.get(source, Path(source)) if isinstance(source, str) else Path(source)
    if not os.path.exists(path):
        raise InputError(
            f"{quoted(str(source))} is neither a file nor a bundled recipe "
            f"({', '.join(sorted(bundled))}).{suggest(str(source), bundled)}"
        )
    given = merged(RECIPE_DEFAULTS, read_toml(path), overrides)
    own_keys = Recipe.model_fields.keys() - Settings.model_fields.keys()
    # Parts are checked later, since a base may bring another preset.
    later = {"sharing", "freeze", "reinit"}
    recipe = Recipe.parse({k: x for k, x in given.items() if k not in later}, str(source))

    def geometries(entry: str) -> list[Molecule]:
        try:
            return load_many(entry, folder=path.parent)
        except InputError as error:
            raise InputError(f"{source}: molecules: {error}") from None

    beside = path.parent / os.path.expanduser(recipe.base or "")
    facts = recipe.model_dump(include=own_keys - {"base", "finetuning"})
    return LoadedRecipe(
        facts | {"finetuning": recipe.finetuning.model_dump(exclude_none=True)},
        {key: value for key, value in given.items() if key not in own_keys},
        each_of(recipe.molecules, geometries),
        beside if recipe.base and os.path.isdir(beside) else recipe.base,
    )
