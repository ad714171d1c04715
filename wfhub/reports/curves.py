"""A comparison as a table and as a plot."""

import math

import numpy as np
from matplotlib.figure import Figure

from wfhub.errors import printable
from wfhub.files import csv_text
from wfhub.molecules.references import CHEMICAL_ACCURACY
from wfhub.reports.plots import png, titled
from wfhub.results.comparison import ARMS, ComparisonResult

_KEYS = ("training_samples", "seconds", "energy", "energy_error")


def curve_table(result: ComparisonResult) -> str:
    rows = [
        [arm, *map(dict(x).get, _KEYS), result.ecp] for arm in ARMS for x in getattr(result, arm)
    ]
    return csv_text(["start", *_KEYS, "ecp"], rows)


def curve_plot(molecule: str, base: str, result: ComparisonResult) -> bytes:
    zero = result.reference or min(point.energy for point in result.base + result.scratch)
    target = 1000 * (result.target - zero)
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    labels = (
        "local energies of training, for each geometry",
        "seconds of training, for each geometry",
    )
    curves = {f"from {printable(base, 40)}": result.base, "from random weights": result.scratch}
    for axes, key, label in zip(panels, _KEYS, labels, strict=False):
        for start, points in curves.items():
            x, energies, errors = np.transpose(
                [(getattr(p, key), p.energy, p.energy_error) for p in points]
            )
            axes.errorbar(
                x, 1000 * (energies - zero), 1000 * errors, fmt="o-", capsize=2, label=start
            )
        axes.axhline(target, color="black", linestyle=":", label="where the speed-up is taken")
        if result.reference:
            axes.axhspan(
                0, 1000 * CHEMICAL_ACCURACY, color="C2", alpha=0.2, label="chemical accuracy"
            )
        linear = 10 ** math.floor(math.log10(max(getattr(result.base[1], key), 1e-3)))
        axes.set_xscale("symlog", linthresh=linear, linscale=0.4)
        axes.set_xticks([0, *(linear * 10**k for k in range(12))])
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.set_xlim(-linear / 3, 1.3 * axes.dataLim.xmax)
        axes.set_xlabel(label)
    panels[0].set_yscale("symlog", linthresh=1, linscale=0.5)
    panels[0].yaxis.set_major_formatter("{x:g}")
    limits = panels[0].dataLim
    panels[0].set_ylim(min(1.2 * limits.ymin, -0.1), 1.5 * max(limits.ymax, 1))
    what = "lowest energy found" if result.reference is None else "reference"
    panels[0].set_ylabel(f"energy above the {what} (mHa)")
    for text in panels[0].legend(loc="upper right", fontsize="small").get_texts():
        text.set_parse_math(False)
    figure.suptitle(
        titled(f"{molecule}, trained from a base and from scratch", result.ecp), parse_math=False
    )
    return png(figure)
