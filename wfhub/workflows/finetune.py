"""`finetune`: one molecule, from a base."""

from collections.abc import Callable
from typing import Any, Unpack

from wfhub.calculation.own_start import planned_with_code
from wfhub.calculation.planning import Source
from wfhub.calculation.procedure import Procedure, launch
from wfhub.molecules.molecule import Molecule
from wfhub.settings.layers import ONE_ENERGY
from wfhub.settings.options import Options, PathText
from wfhub.storage.run import Run
from wfhub.wavefunction.wavefunction import Wavefunction

PROCEDURE = Procedure()


def finetune(
    base: Source | Wavefunction | None = None,
    molecule: PathText | Molecule | None = None,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    geometry_only: bool = False,
    out: PathText | None = None,
    orbitals: Any = None,
    head: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    potential: Callable[[Any], Any] | None = None,
    **options: Unpack[Options],
) -> Run:
    """Runs CASSCF, attaches fresh heads to a base, trains, and evaluates with frozen weights.

    `base` may also be a finished run. For the same molecule, its heads are taken over too.
    Without one, the bundled base that suits the molecule is used, and the result names it.
    Without `steps` or `minutes`, it trains until more no longer pays.

    A `Wavefunction` stands for both base and molecule. `orbitals` is a converged PySCF RHF, ROHF or
    CASSCF. A `head` is a Flax module, (embeddings, electrons) -> a term of log ψ. A `penalty` of
    the weights joins the loss, and a `potential` of the electrons joins the Hamiltonian.
    """
    code = {"head": head, "penalty": penalty, "potential": potential}
    state = {"charge": charge, "spin": spin, "unit": unit, "geometry_only": geometry_only}
    planned = planned_with_code(
        "finetune", ONE_ENERGY, base, molecule, options, orbitals=orbitals, code=code, **state
    )
    return launch(PROCEDURE.complete, planned, planned.manifest.molecules[0].name, out, options)
