"""The convergence plot of a run."""

import io

import numpy as np
from matplotlib.figure import Figure

from wfhub.errors import printable
from wfhub.molecules.references import CHEMICAL_ACCURACY
from wfhub.results.models import GeometryResult
from wfhub.training.state import Record, history_columns
from wfhub.vmc.statistics import error_of_mean


def convergence_plot(title: str, history: list[Record], results: list[GeometryResult]) -> bytes:
    """A PNG. Several geometries are shown together, each relative to its own CASSCF energy."""
    columns, single = history_columns(history), len(results) == 1
    # A relaxation has many geometries but one result.
    owners = columns["geometry"] * (not single)
    zeros = np.array([0.0 if single else result.casscf_energy for result in results])
    usable = np.array([not result.error for result in results])
    good = ~columns["rejected"] & usable[owners]
    results = [result for result in results if not result.error]
    steps, energies = columns["step"][good], (columns["energy"] - zeros[owners])[good]
    final = np.mean([result.energy for result in results] - zeros[usable])
    error = error_of_mean([result.energy_error for result in results])

    figure = Figure(figsize=(7, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    window = len(results) * max(1, len(steps) // (30 * len(results)))
    levels: list[float] = [final - 3 * error, final + 3 * error]
    for axes, values in ((top, energies), (bottom, columns["local_energy_std"][good])):
        axes.plot(steps, values, color="C0", alpha=0.25, linewidth=0.5, label="each step")
        if len(steps) >= window > 1:
            means = [np.convolve(x, np.ones(window) / window, "valid") for x in (steps, values)]
            axes.plot(*means, color="C0", label=f"mean of {window} steps")
    top.errorbar(
        columns["step"].max(initial=0),
        final,
        error,
        fmt="o",
        color="C3",
        capsize=3,
        label="final evaluation",
    )
    if single and (reference := results[0].reference):
        top.axhline(reference.energy, color="black", linewidth=1, label=reference.method)
        band = (reference.energy - CHEMICAL_ACCURACY, reference.energy + CHEMICAL_ACCURACY)
        top.axhspan(*band, color="C2", alpha=0.2, label="chemical accuracy")
        levels += band
    if len(energies) > 20:
        # The first steps and a few outliers would flatten all the rest.
        levels += [*np.percentile(energies, [2, 97])]
        margin = 0.15 * np.ptp(levels) + 1e-6
        top.set_ylim(min(levels) - margin, max(levels) + margin)
        bottom.set_yscale("log")

    top.set_title(titled(printable(title, 70), results[0].ecp), parse_math=False)
    top.set_ylabel("energy (Ha)" if single else "energy - CASSCF (Ha)")
    top.ticklabel_format(axis="y", useOffset=False)
    top.legend(fontsize="small", ncols=3, loc="upper right")
    bottom.set(xlabel="step", ylabel="std of local energy (Ha)")
    return png(figure)


def titled(name: str, ecp: str | None) -> str:
    return f"{name}, with {ecp}" if ecp else name


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()
