"""`reaction`: the energy of products less reactants."""

from typing import Unpack

from wfhub.calculation.planning import Source, opened_source, plan, uses_ecp
from wfhub.calculation.procedure import Procedure, launch
from wfhub.calculation.stages import Calculation
from wfhub.molecules.equations import parse_equation, without_bare_cores
from wfhub.progress import listener
from wfhub.reports.plots import png
from wfhub.reports.reaction import level_plot, species_figure
from wfhub.results.models import ReactionResult
from wfhub.settings import layers
from wfhub.settings.layers import Request
from wfhub.settings.options import Options, PathText, given_layers
from wfhub.storage.folder import PLOT, RunFolder
from wfhub.storage.manifest import ReactionPlan
from wfhub.storage.run import Run


def reaction(
    equation: str,
    *,
    base: Source | None = None,
    unit: str | None = None,
    geometry_only: bool = False,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """The electronic energy of "A + 2 B -> C", where a species is anything that names a molecule.

    All species get the same base, core treatment and number of steps, so that their errors tend
    to cancel. `steps` is the total. `precision` is that of the difference.
    """
    parsed, given = parse_equation(equation, unit, geometry_only), given_layers(options)
    base = None if base is None else opened_source(base)
    if uses_ecp(base, parsed.molecules, given):
        parsed = without_bare_cores(parsed)
    molecules, coefficients, lost = parsed
    design = ReactionPlan(equation=equation, coefficients=coefficients, electrons_lost=lost)
    planned = plan(Request("reaction", layers.DIFFERENCE, molecules, given), base, reaction=design)
    if lost:
        listener().note(f"The charge changes by {lost:+g}. A free electron counts as 0 Ha")
    label = "-".join(molecule.name for molecule in molecules)
    return launch(PROCEDURE.complete, planned, label, out, options)


def _with_plots(folder: RunFolder, work: Calculation, result: ReactionResult) -> ReactionResult:
    folder.write("reaction.png", level_plot(result))
    folder.write(PLOT, png(species_figure(work.history, result)))
    return result


PROCEDURE = Procedure(_with_plots)
