"""A base's model card. Every figure in it comes from the base's own config."""

import re

from huggingface_hub import ModelCardData

from wfhub.hub.base import BaseConfig


def render_card(config: BaseConfig, parameters: int) -> str:
    metadata = ModelCardData(
        library_name="wfhub",
        license=config.recipe.get("license"),
        tags=["quantum-chemistry", "variational-monte-carlo", "neural-wavefunction"],
    )
    rows = "\n".join(
        f"| {_plain(row.name)} | {row.energy:.5f} | {row.energy_error:.5f} "
        f"| {row.casscf_energy:.5f} |"
        for row in config.training_set
    )
    return f"""\
---
{metadata.to_yaml()}
---

# {_plain(config.name)}

{_plain(config.recipe.get("description", ""))}

A pretrained neural wavefunction for wfhub: {parameters:,} weights of the `{config.ansatz.preset}`
preset ({", ".join(config.parts)}). To use it, give this folder, or its name if it is bundled:

    wfhub finetune --base BASE --molecule MOLECULE

## Training

{config.steps:,} steps and {config.training_samples:,} local energies over \
{len(config.training_set)} geometries, in {config.seconds / 60:.0f} minutes on \
{_plain(config.device)}.
No reference energy was used. `config.json` records the whole recipe.

It has seen only {", ".join(config.elements)}. Other elements start with fresh weights.

Energies are in hartree, each a fresh evaluation with frozen weights and one standard error.

| Geometry | Energy | Error | CASSCF |
|---|---|---|---|
{rows}

## Method

Weight sharing across geometries follows Scherbela, Reisenhofer, Gerard, Marquetand and Grohs,
arXiv:2105.08351.
"""


def _plain(text: str) -> str:
    """Text on one line, that Markdown shows as it is."""
    line = " ".join(text.split())
    return re.sub(r"[\\`*_\[\]<>|#!&~$]|^[-+=]|(?<=^\d)[.)]", r"\\\g<0>", line)
