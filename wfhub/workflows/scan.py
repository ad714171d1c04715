"""`scan`: energies along a path or over a grid."""

from typing import Unpack

from wfhub.calculation.planning import Source, plan
from wfhub.calculation.procedure import Procedure, launch, with_convergence_plot
from wfhub.calculation.stages import Calculation
from wfhub.molecules.molecule import load_many
from wfhub.reports.frames import extended_xyz
from wfhub.reports.surface import surface_plot, surface_table
from wfhub.results.models import Result
from wfhub.results.surface import Surface
from wfhub.settings import layers
from wfhub.settings.layers import Request
from wfhub.settings.options import Molecules, Options, PathText, each_of, given_layers, required
from wfhub.storage.folder import RunFolder
from wfhub.storage.run import Run


def scan(
    base: Source | None = None,
    molecule: Molecules | None = None,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: str | None = None,
    geometry_only: bool = False,
    out: PathText | None = None,
    **options: Unpack[Options],
) -> Run:
    """Fine-tunes shared weights over a range, a grid, a file or a list, and evaluates each point.

    The run's folder gains scan.csv, scan.xyz and scan.png.
    """
    targets = each_of(
        required(molecule),
        lambda x: load_many(x, charge=charge, spin=spin, unit=unit, geometry_only=geometry_only),
    )
    planned = plan(Request("scan", layers.SURFACE, targets, given_layers(options)), base)
    return launch(PROCEDURE.complete, planned, targets[0].name.partition(":")[0], out, options)


def _with_surface(folder: RunFolder, work: Calculation, result: Result) -> Result:
    surface = Surface(work.manifest.once(work.manifest.geometries), result.geometries)
    folder.write("scan.csv", surface_table(surface))
    folder.write("scan.xyz", extended_xyz(surface.molecules, surface.results))
    folder.write("scan.png", surface_plot(surface))
    return with_convergence_plot(folder, work, result.having(barrier=surface.barrier))


PROCEDURE = Procedure(_with_surface, tolerant=True)
