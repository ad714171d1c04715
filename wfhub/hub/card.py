"""A base's model card. Every figure in it comes from the base's own config."""

import json
import re
import statistics
from typing import Any

from huggingface_hub import EvalResult, ModelCard, ModelCardData

from wfhub.errors import printable
from wfhub.hub.base import BaseConfig, TrainedGeometry
from wfhub.molecules.references import CHEMICAL_ACCURACY

LIBRARY = "wfhub"
RECIPE_FILE = "recipe.toml"
_MOST_ROWS = 200

_WITH_ECP = (
    "\n\nThis base is for ccECP pseudopotentials on Li and heavier atoms. Its energies leave out "
    "the cores,\nand cannot be compared with all-electron ones."
)

_TEXT = """\
# {name}

{description}

A pretrained neural wavefunction for wfhub: {parameters:,} weights of the `{preset}` preset
({parts}). Licence of the weights: {license}.

## Use

BASE is this base's bundled name, its folder, or its repository on the Hub as `owner/name`.

    wfhub finetune --base BASE --molecule MOLECULE

## Training

{steps:,} steps and {training_samples:,} local energies over {count} geometries,
in {minutes:.1f} minutes on {device}, from {origin}. No reference energy was used.

## Results

Fresh evaluations of the training geometries with frozen weights, in hartree, with one standard
error. {completed}{cores}

{against_references}

| Geometry | Energy | Error | CASSCF |
|---|---|---|---|
{rows}

## Limits

- It has seen only {elements}. Other elements start with fresh weights.
- The figures above are for geometries that it was trained on. Others may need more fine-tuning.
- An energy is an upper bound, and its error bar is statistical only.{unconverged}

## Reproduce

`config.json` holds the geometries and the libraries' versions. With the settings below as
`{recipe_file}`:

    {command}

<details><summary>{recipe_file}</summary>

{recipe}

</details>

## Citation

Weight sharing across geometries follows M. Scherbela, R. Reisenhofer, L. Gerard, P. Marquetand
and P. Grohs, arXiv:2105.08351.
"""


def render_card(config: BaseConfig, parameters: int) -> str:
    referenced = [(row, row.reference) for row in config.training_set if row.reference]
    errors = [row.energy - reference.energy for row, reference in referenced]
    comparisons = [
        f"- {_plain(row.name)}: {1000 * error:.1f} ± {1000 * row.energy_error:.1f} mHa above "
        f"{_plain(reference.method)} ({_plain(reference.source)})."
        for (row, reference), error in zip(referenced, errors, strict=True)
    ]
    short = sum(error > CHEMICAL_ACCURACY for error in errors)
    whole = config.recipe.get("sharing") == "all" and config.recipe.get("polish_after") is None
    parent = config.parent
    text = _TEXT.format(
        name=_plain(config.name),
        description=_plain(config.description),
        parameters=parameters,
        preset=config.ansatz.preset,
        parts=", ".join(config.parts),
        license=config.license or "not stated",
        steps=config.steps,
        training_samples=config.training_samples,
        count=len(config.training_set),
        minutes=config.seconds / 60,
        device=_plain(config.device),
        origin=f"the base {_plain(parent.source or parent.name)}" if parent else "random weights",
        completed="They used this base alone."
        if whole
        else "They include each geometry's own weights, which this base does not hold.",
        cores=_WITH_ECP * config.ecp,
        against_references="\n".join(comparisons) or "wfhub knows no reference energy for these.",
        rows=_rows(config.training_set),
        elements=", ".join(config.elements),
        unconverged=f"\n- More than {1000 * CHEMICAL_ACCURACY:g} mHa above their reference: "
        f"{short} of {len(errors)} with one." * bool(short),
        recipe_file=RECIPE_FILE,
        command=printable(config.command, len(config.command)),
        recipe="\n".join(f"    {line}" for line in _toml(config.recipe)),
    )
    card = ModelCard(f"---\nlibrary_name: {LIBRARY}\n---\n\n{text}")
    card.data = _metadata(config, parameters, errors)
    return str(card)


def _metadata(config: BaseConfig, parameters: int, errors: list[float]) -> ModelCardData:
    gains = [row.casscf_energy - row.energy for row in config.training_set]
    metrics = {"below_casscf": ("Mean energy below CASSCF (mHa)", gains)}
    if errors:
        name = f"Mean energy above the reference, on {len(errors)} of them (mHa)"
        metrics["above_reference"] = name, errors
    source = config.parent.source if config.parent else None
    return ModelCardData(
        library_name=LIBRARY,
        license=config.license,
        tags=["quantum-chemistry", "variational-monte-carlo", "neural-wavefunction"]
        + ["ccecp"] * config.ecp,
        base_model=source.partition("@")[0] if source and "/" in source else None,
        model_name=config.name,
        eval_results=[
            EvalResult(
                task_type="ground-state-energy",
                dataset_type="training-geometries",
                dataset_name=f"{len(gains)} training geometries",
                metric_type=key,
                metric_name=name,
                metric_value=round(1000 * statistics.fmean(values), 2),
            )
            for key, (name, values) in metrics.items()
        ],
        elements=config.elements,
        parameters=parameters,
    )


def _rows(geometries: list[TrainedGeometry]) -> str:
    rows = [
        f"| {_plain(row.name)} | {row.energy:.5f} | {row.energy_error:.5f} "
        f"| {row.casscf_energy:.5f} |"
        for row in geometries[:_MOST_ROWS]
    ]
    rest = len(geometries) - len(rows)
    return "\n".join(rows + [f"| {rest} more in `config.json` | | | |"] * bool(rest))


def _toml(table: dict[str, Any], prefix: str = "") -> list[str]:
    """JSON's values are TOML's too, once control characters are escaped."""
    lines = []
    for key, value in table.items():
        if isinstance(value, dict):
            lines += _toml(value, f"{prefix}{key}.")
        elif value is not None:
            line = f"{prefix}{key} = {json.dumps(value, ensure_ascii=False)}"
            lines.append("".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in line))
    return lines


def _plain(text: str) -> str:
    """Text on one line, that Markdown shows as it is."""
    line = " ".join(printable(text).split())
    line = re.sub(r"[\\`*_\[\]<>|#!&~$]|^[-+=]", r"\\\g<0>", line)
    return re.sub(r"^(\d+)([.)])", r"\1\\\2", line)
