"""`finetune`: one molecule, from a base."""

from typing import Unpack

from wfhub.calculation.planning import Source, plan
from wfhub.calculation.procedure import Procedure, launch
from wfhub.molecules.molecule import Molecule
from wfhub.settings import layers
from wfhub.settings.layers import Request
from wfhub.settings.options import Options, PathText, given_layers, required
from wfhub.storage.run import Run

PROCEDURE = Procedure()


def finetune(
    base: Source | None = None,
    molecule: PathText | Molecule | None = None,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    geometry_only: bool = False,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Runs CASSCF, attaches fresh heads to a base, trains, and evaluates with frozen weights.

    `base` may also be a finished run. For the same molecule, its heads are taken over too.
    Without one, the bundled base that suits the molecule is used, and the result names it.
    Without `steps` or `minutes`, it trains until more no longer pays.
    """
    target = Molecule.load(
        required(molecule), charge=charge, spin=spin, unit=unit, geometry_only=geometry_only
    )
    request = Request("finetune", layers.ONE_ENERGY, [target], given_layers(options))
    return launch(PROCEDURE.complete, plan(request, base), target.name, out, options)
