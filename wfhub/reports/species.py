"""A reaction's convergence plot. Its species are unlike each other, so each has its own curve."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wfhub.errors import printable
from wfhub.reports.plots import png, titled
from wfhub.runs.folder import PLOT, RunFolder
from wfhub.runs.job import Job
from wfhub.training.state import Record

_POINTS = 16


def write_species(folder: RunFolder, job: Job, result: dict[str, Any]) -> None:
    folder.write(PLOT, png(species_figure(job.history, result)))


def species_figure(history: list[Record], result: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for index, species in enumerate(result["species"]):
        own = [x for x in history if x.geometry == index and not x.rejected]
        if not own:
            continue
        rows = np.array([(x.step, x.energy, x.local_energy_std) for x in own])
        blocks = np.array_split(rows, min(_POINTS, len(rows)))
        steps, energies, _ = np.transpose([block.mean(0) for block in blocks])
        label = f"{species['coefficient']:+g} {printable(species['molecule'], 30)}"
        top.plot(steps, 1000 * (energies - species["energy"]), ".-", label=label)
        bottom.plot(steps, [np.median(block[:, 2]) for block in blocks], ".-")
    if top.lines:
        for text in top.legend(fontsize="small", ncols=3, loc="upper right").get_texts():
            text.set_parse_math(False)
        bottom.set_yscale("log")
    top.axhline(0, color="black", linewidth=0.8)
    top.set_title(titled(printable(result["equation"], 70), result), parse_math=False)
    top.set_ylabel("above its final energy (mHa)")
    bottom.set(xlabel="step", ylabel="std of local energy (Ha)")
    return figure
