"""`reaction`: the energy of products less reactants."""

from typing import Unpack

from wfhub.molecules.equations import parse_equation
from wfhub.progress import listener
from wfhub.reports.levels import write_levels
from wfhub.reports.species import write_species
from wfhub.runs.budgets import automatic
from wfhub.runs.manifest import ReactionPlan
from wfhub.runs.options import Options, PathText, requested
from wfhub.runs.origins import Source, plan
from wfhub.runs.run import Run
from wfhub.runs.runner import Procedure, launch

PROCEDURE = Procedure([write_levels, write_species])


def reaction(
    equation: str,
    *,
    base: Source | None = None,
    unit: str | None = None,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """The electronic energy of "A + 2 B -> C", where a species is anything that names a molecule.

    All species get the same base, core treatment and number of steps, so that their errors tend
    to cancel. `steps` is the total. `precision` is that of the difference.
    """
    molecules, coefficients, lost = parse_equation(equation, unit)
    asked = {"sharing": "none"} | automatic(requested(options), molecules)
    design = ReactionPlan(equation=equation, coefficients=coefficients, electrons_lost=lost)
    planned = plan("reaction", base, molecules, asked, reaction=design)
    if lost:
        listener().note(f"The charge changes by {lost:+g}. A free electron counts as 0 Ha")
    label = "-".join(molecule.name for molecule in molecules)
    return launch(PROCEDURE.complete, *planned, label, out, options.get("callback"))
