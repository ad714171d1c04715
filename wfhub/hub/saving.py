"""A base whose weights no energy was measured on."""

import re
from pathlib import Path
from typing import Any

from wfhub.ansatz.model import Weights
from wfhub.errors import InputError
from wfhub.hub.base import Parent, write_base
from wfhub.hub.card import write_card
from wfhub.hub.finetuning import FineTuning
from wfhub.training.settings import Settings


def save_unmeasured(
    folder: Path,
    weights: Weights,
    settings: Settings,
    parent: Parent,
    advice: FineTuning,
    **facts: Any,
) -> Path:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is already in use, and is never overwritten. Choose another.")
    name = re.sub(r"[^A-Za-z0-9._-]+", "-", folder.resolve().name).lstrip("._-")[:96] or "base"
    config = write_base(
        folder,
        weights,
        ansatz=settings.ansatz,
        ecp=settings.ecp,
        finetuning=advice,
        elements=parent.elements,
        parent=parent,
        **{"name": name} | facts,
    )
    write_card(folder, config, weights)
    return folder
