"""`train`: one molecule, from random weights."""

from typing import Unpack

from wfhub.calculation.planning import plan
from wfhub.calculation.procedure import launch
from wfhub.molecules.molecule import Molecule
from wfhub.settings import layers
from wfhub.settings.layers import Request
from wfhub.settings.options import Options, PathText, given_layers
from wfhub.storage.run import Run
from wfhub.workflows.finetune import PROCEDURE


def train(
    molecule: PathText | Molecule,
    *,
    preset: str | None = None,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    geometry_only: bool = False,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """As `finetune`, but from random weights. `preset` is "default" or "paper"."""
    target = Molecule.load(
        molecule, charge=charge, spin=spin, unit=unit, geometry_only=geometry_only
    )
    request = Request("train", layers.FROM_SCRATCH, [target], given_layers(options, preset=preset))
    return launch(PROCEDURE.complete, plan(request, None), target.name, out, options)
