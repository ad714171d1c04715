"""`density`: where a run's electrons are."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from wfhub.calculation.stages import trainer_of
from wfhub.errors import InputError
from wfhub.molecules.elements import ECP_NAME
from wfhub.progress import listener
from wfhub.reports.cubes import cube_text, density_plot
from wfhub.reports.plots import titled
from wfhub.runtime.cluster import join_job, on_leader
from wfhub.runtime.compilation import persistent_cache
from wfhub.schema import Schema
from wfhub.settings.layers import MEASURING
from wfhub.settings.options import PathText, given
from wfhub.storage.folder import RESULT, RunFolder, claimed
from wfhub.storage.run import Run, code_of, folder_of, in_order_of, trained
from wfhub.training.trainer import Stream
from wfhub.training.user_code import TO_OPEN
from wfhub.vmc.density import Grid, Histogram

_MARGIN, _MOST_POINTS = 6.0, 20_000_000


class _Request(Schema):
    geometry: int | None = Field(default=None, ge=0)
    state: int = Field(default=0, ge=0)
    spacing: float = Field(default=0.2, ge=0.01, le=2)
    samples: int = Field(default=500_000, ge=1, le=10**11)
    seed: int = Field(default=0, ge=0, lt=2**63)


def density(
    run: PathText | Run,
    *,
    geometry: int | None = None,
    state: int | None = None,
    spacing: float | None = None,
    samples: int | None = None,
    seed: int | None = None,
    out: PathText | None = None,
) -> dict[str, Any]:
    """Writes density.cube, spin-density.cube and density.png, and returns what `--json` prints.

    `spacing` is in bohr. `geometry` counts from 0, and is needed if the run has several.
    `state` counts from the lowest, 0.
    """
    asked = given(geometry=geometry, state=state, spacing=spacing, samples=samples, seed=seed)
    request, folder = _Request.parse(asked, "density"), folder_of(run)
    manifest, baselines, trained_state, _ = trained(folder)
    manifest = manifest.with_code(code_of(run), TO_OPEN)
    states = manifest.settings.orbitals.states
    last = len(manifest.molecules) // states - 1
    chosen = last if request.geometry is None else request.geometry
    if chosen > last or (last and request.geometry is None and not manifest.relaxation):
        raise InputError(f"{folder.path} has geometries 0 to {last}. Choose one with --geometry.")
    if request.state >= states:
        raise InputError(f"{folder.path} has states 0 to {states - 1}. Choose one with --state.")
    index = in_order_of(folder.read_json(RESULT), manifest)[chosen * states + request.state]
    if index is None or trained_state.sites[index].failure:
        raise InputError(f"Geometry {chosen} failed, and has no wavefunction.")
    molecule = manifest.geometries[index]
    grid = Grid.around(molecule.coords, _MARGIN, request.spacing)
    if math.prod(grid.shape) > _MOST_POINTS:
        raise InputError(f"The grid would have {math.prod(grid.shape):,} points. Raise --spacing.")
    join_job(f"{folder.path} {asked}")
    target = RunFolder(Path(on_leader(lambda: str(claimed(out, "density", folder.path)))))

    changes = MEASURING | {"seed": request.seed}
    trainer = trainer_of(manifest.with_settings(changes), baselines)
    histogram, centre = Histogram(grid, molecule.n_up), molecule.coords.mean(0)[:, None, None]
    listener().stage("Sampling the density", request.samples)
    with persistent_cache():
        psi = trainer.frozen(trained_state, index)
        for draw in psi.draws(trainer.rng(Stream.POSITIONS, index)):
            histogram.add(np.asarray(draw.walkers.electrons) + centre)
            listener().advance(histogram.samples)
            if histogram.samples >= request.samples:
                break

    up, down = histogram.by_spin
    result: dict[str, Any] = {"molecule": molecule.name, "ecp": ECP_NAME if molecule.ecp else None}
    title = titled(molecule.name, result["ecp"])
    files: dict[str, str | bytes] = {
        "density.cube": cube_text(molecule, grid, up + down, "Electron density"),
        "spin-density.cube": cube_text(molecule, grid, up - down, "Spin density, up less down,"),
        "density.png": density_plot(title, molecule, grid, up + down, up - down),
    }
    for name, content in files.items():
        target.write(name, content)
    return result | {
        "electrons": float((up + down).sum() * grid.spacing**3),
        "spin": float((up - down).sum() * grid.spacing**3),
        "samples": histogram.samples,
        "shape": list(grid.shape),
        "spacing": grid.spacing,
        "files": [str(target.path / name) for name in files],
    }
