"""A base's model card. Every figure in it comes from the base's own config."""

import re
import statistics
from collections import Counter
from pathlib import Path
from typing import Any

import tomli_w
from huggingface_hub import EvalResult, ModelCard, ModelCardData
from tabulate import tabulate

from wfhub.ansatz.model import Weights, count_weights
from wfhub.errors import printable
from wfhub.files import write_atomically
from wfhub.hub.base import CARD, BaseConfig, TrainedGeometry
from wfhub.molecules.references import CHEMICAL_ACCURACY
from wfhub.vmc.statistics import error_of_mean

LIBRARY = "wfhub"
RECIPE_FILE = "recipe.toml"
# So that a card fits on two screens. config.json has every geometry.
_MOST_ROWS, _MOST_COMPARISONS = 8, 6

_WITH_ECP = (
    "\n\nThis base is for ccECP pseudopotentials on Li and heavier atoms. Its energies leave out "
    "the cores,\nand cannot be compared with all-electron ones."
)

_HELD_OUT = """
### Held out

It never saw these. They used this base alone, with no fine-tuning.

{}
"""

_FINETUNED = """
### Held out

It never saw these. Each was measured with this base alone, and after `wfhub finetune`.

{table}

{references}
"""

_HEAD = """\
# {name}

{description}

A pretrained neural wavefunction for wfhub: {parameters:,} weights of the `{preset}` preset
({parts}). Licence of the weights: {license}.

## Use

BASE is this base's bundled name, its folder, or its repository on the Hub as `owner/name`.

    wfhub finetune --base BASE --molecule MOLECULE
"""

_UNMEASURED = """
## Origin

These weights descend from {ancestor}, and were saved from a wavefunction that may have been edited
or trained further. **No energy has been measured on them**, and the figures of their ancestor do
not apply. To measure them, add `--steps 0` to the command above.

Their ancestors have seen {elements}. Other elements start with fresh weights.{cores}
"""

_MEASURED = """
## Training

{steps:,} steps and {training_samples:,} local energies over {count} geometries,
in {minutes:.1f} minutes on {device}, from {origin}. No reference energy was used.

## Results

Energies are fresh evaluations with frozen weights, in hartree, with one standard error. The scatter
is the local energy's standard deviation, which is zero for an exact wavefunction.{cores}
{held_out}
### Training geometries

{completed}

{trained}

## Limits

- It has seen only {elements}. Other elements start with fresh weights.
- Geometries unlike those that it was trained on may need more fine-tuning.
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


def write_card(folder: Path, config: BaseConfig, weights: Weights) -> None:
    write_atomically(folder / CARD, render_card(config, count_weights(weights)))


def render_card(config: BaseConfig, parameters: int) -> str:
    whole = config.recipe.get("sharing") == "all" and config.recipe.get("polish_after") is None
    parent = config.parent
    text = (_HEAD + (_MEASURED if config.training_set else _UNMEASURED)).format(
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
        ancestor=parent and _plain(parent.source or parent.name),
        completed="They used this base alone."
        if whole
        else "They include each geometry's own weights, which this base does not hold.",
        cores=_WITH_ECP * config.ecp,
        held_out=_held_out(config),
        trained=_results(config.training_set) if config.training_set else "",
        elements=", ".join(config.elements),
        unconverged=_unconverged(config.training_set + config.held_out),
        recipe_file=RECIPE_FILE,
        command=printable(config.command, len(config.command)),
        recipe=re.sub("(?m)^(?=.)", "    ", tomli_w.dumps(_without_nulls(config.recipe))).rstrip(),
    )
    card = ModelCard(f"---\nlibrary_name: {LIBRARY}\n---\n\n{text}")
    card.data = _metadata(config, parameters)
    return str(card)


def _metadata(config: BaseConfig, parameters: int) -> ModelCardData:
    gains = [row.casscf_energy - row.energy for row in config.training_set]
    metrics = {"below_casscf": ("Mean energy below CASSCF (mHa)", gains)}
    if errors := _errors(config.training_set):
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
            if values
        ]
        or None,
        elements=config.elements,
        parameters=parameters,
        weights_sha256=config.weights_sha256,
    )


def _errors(geometries: list[TrainedGeometry]) -> list[float]:
    return [row.energy - row.reference.energy for row in geometries if row.reference]


def _unconverged(geometries: list[TrainedGeometry]) -> str:
    known = [row for row in geometries if row.reference]
    short = [x for x in zip(_errors(known), known, strict=True) if x[0] > CHEMICAL_ACCURACY]
    if not short:
        return ""
    # The largest miss is often just the noisiest.
    _, clearest = max(short, key=lambda x: x[0] - 3 * x[1].energy_error)
    return (
        f"\n- It is not converged. Of the geometries with a reference, {len(short)} in "
        f"{len(known)} miss chemical accuracy\n  ({1000 * CHEMICAL_ACCURACY:g} mHa). "
        f"The clearest miss is {_figure(clearest)}."
    )


def _held_out(config: BaseConfig) -> str:
    if not config.finetuned:
        return _HELD_OUT.format(_results(config.held_out)) if config.held_out else ""
    alone = {(x.name, str(x.coords)): _figure(x) for x in config.held_out}
    names = _distinct([_plain(row.name) for row in config.finetuned])
    rows = [
        [name, alone.get((x.name, str(x.coords)), "failed"), _figure(x), f"{x.training_samples:,}"]
        for name, x in zip(names, config.finetuned, strict=True)
    ]
    header = ["Geometry", "Base alone", "Fine-tuned", "Local energies in fine-tuning"]
    known = (x.reference for x in config.finetuned if x.reference)
    sources = dict.fromkeys(f"- {_plain(x.method)}: {_plain(x.source)}." for x in known)
    return _FINETUNED.format(
        table=tabulate(rows[:_MOST_ROWS], header, "github", disable_numparse=True),
        references="\n".join(
            [*sources] + [f"- `config.json` lists all {len(rows)}."] * (len(rows) > _MOST_ROWS)
        ),
    )


def _figure(row: TrainedGeometry) -> str:
    if row.reference is None:
        return f"{row.energy:.5f} ± {row.energy_error:.5f}"
    above = 1000 * (row.energy - row.reference.energy)
    return f"{above:z.1f} ± {1000 * row.energy_error:.1f} mHa above {_plain(row.reference.method)}"


def _results(geometries: list[TrainedGeometry]) -> str:
    """How far they are from the references, and then a table."""
    named = list(zip(_distinct([_plain(row.name) for row in geometries]), geometries, strict=True))
    comparisons = [
        f"- {name}: {_figure(row)} ({_plain(known.source)})."
        for name, row in named
        if (known := row.reference)
    ]
    if len(named) > _MOST_ROWS and len(comparisons) > _MOST_COMPARISONS:
        errors = [1000 * error for error in _errors(geometries)]
        bar = 1000 * error_of_mean([x.energy_error for x in geometries if x.reference])
        comparisons = [
            f"The {len(errors)} with a reference are {min(errors):z.1f} to {max(errors):z.1f} mHa "
            f"above it, and {statistics.fmean(errors):z.1f} ± {bar:.1f} on average."
        ]
    lines = "\n".join(comparisons or ["wfhub knows no reference energy for these."])
    if len(named) > _MOST_ROWS:
        scatter = [row.local_energy_std for row in geometries if row.local_energy_std is not None]
        typical = f" Their median scatter is {statistics.median(scatter):.3f}." if scatter else ""
        return f"{lines}\n\n`config.json` lists all {len(named)} with their energies.{typical}"
    rows = [
        [name, x.energy, x.energy_error, x.local_energy_std, x.casscf_energy] for name, x in named
    ]
    header = ["Geometry", "Energy", "Error", "Scatter", "CASSCF"]
    digits = ["", ".5f", ".5f", ".3f", ".5f"]
    table = tabulate(rows, header, "github", digits, missingval="not kept", disable_numparse=[0])
    return f"{lines}\n\n{table}"


def _distinct(names: list[str]) -> list[str]:
    """Names that repeat get their number in the list."""
    counts = Counter(names)
    return [f"{name} (row {k})" if counts[name] > 1 else name for k, name in enumerate(names, 1)]


def _without_nulls(table: dict[str, Any]) -> dict[str, Any]:
    kept = {key: x for key, x in table.items() if x is not None}
    return {key: _without_nulls(x) if isinstance(x, dict) else x for key, x in kept.items()}


def _plain(text: str) -> str:
    """Text on one line, that Markdown shows as it is."""
    line = " ".join(printable(text).split())
    line = re.sub(r"[\\`*_\[\]<>|#!&~$]|^[-+=]", r"\\\g<0>", line)
    return re.sub(r"^(\d+)([.)])", r"\1\\\2", line)
