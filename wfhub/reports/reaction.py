"""A reaction's level diagram, and its convergence with a curve for each species."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wfhub.errors import printable
from wfhub.reports.plots import png, titled
from wfhub.results.models import GeometryResult, ReactionResult
from wfhub.training.state import Record
from wfhub.units import PER_HARTREE

_POINTS = 16
_UNIT = "kcal/mol"


def level_plot(result: ReactionResult) -> bytes:
    height, error = (PER_HARTREE[_UNIT] * x for x in (result.energy, result.energy_error))
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.hlines([0, height], [0, 2], [1, 3], color="black", linewidth=3)
    axes.plot([1, 2], [0, height], color="gray", linestyle="--", linewidth=1)
    axes.fill_between([2, 3], height - error, height + error, color="C0", alpha=0.3)
    for x, y, sign in ((0.5, 0, -1), (2.5, height, 1)):
        side = "\n+ ".join(_term(s) for s in result.species if sign * s.coefficient > 0)
        below: dict[str, Any] = {"ha": "center", "va": "top", "textcoords": "offset points"}
        axes.annotate(side, (x, y), (0, -8), parse_math=False, **below)
    text = f"{height:+z.2f} ± {error:.2f}"
    axes.annotate(text, (2.5, height), (0, 8), ha="center", textcoords="offset points")
    axes.set(ylabel=f"electronic energy ({_UNIT})", xticks=[])
    axes.margins(0.1, 0.3)
    axes.set_title(titled(printable(result.equation, 60), result.ecp), parse_math=False)
    return png(figure)


def _term(species: GeometryResult) -> str:
    count = abs(species.coefficient)
    return f"{count:g} " * (count != 1) + printable(species.molecule, 30)


def species_figure(history: list[Record], result: ReactionResult) -> Figure:
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for index, species in enumerate(result.species):
        own = [x for x in history if x.geometry == index and not x.rejected]
        if not own:
            continue
        rows = np.array([(x.step, x.energy, x.local_energy_std) for x in own])
        blocks = np.array_split(rows, min(_POINTS, len(rows)))
        steps, energies, _ = np.transpose([block.mean(0) for block in blocks])
        label = f"{species.coefficient:+g} {printable(species.molecule, 30)}"
        top.plot(steps, 1000 * (energies - species.energy), ".-", label=label)
        bottom.plot(steps, [np.median(block[:, 2]) for block in blocks], ".-")
    if top.lines:
        for text in top.legend(fontsize="small", ncols=3, loc="upper right").get_texts():
            text.set_parse_math(False)
        bottom.set_yscale("log")
    top.axhline(0, color="black", linewidth=0.8)
    top.set_title(titled(printable(result.equation, 70), result.ecp), parse_math=False)
    top.set_ylabel("above its final energy (mHa)")
    bottom.set(xlabel="step", ylabel="std of local energy (Ha)")
    return figure
