"""A reaction's level diagram."""

from typing import Any

from matplotlib.figure import Figure

from wfhub.errors import printable
from wfhub.reports.plots import png, titled
from wfhub.runs.folder import RunFolder
from wfhub.runs.job import Job
from wfhub.units import PER_HARTREE

_UNIT = "kcal/mol"


def write_levels(folder: RunFolder, _: Job, result: dict[str, Any]) -> None:
    height, error = (PER_HARTREE[_UNIT] * result[key] for key in ("energy", "energy_error"))
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.hlines([0, height], [0, 2], [1, 3], color="black", linewidth=3)
    axes.plot([1, 2], [0, height], color="gray", linestyle="--", linewidth=1)
    axes.fill_between([2, 3], height - error, height + error, color="C0", alpha=0.3)
    for x, y, sign in ((0.5, 0, -1), (2.5, height, 1)):
        side = "\n+ ".join(_term(s) for s in result["species"] if sign * s["coefficient"] > 0)
        below: dict[str, Any] = {"ha": "center", "va": "top", "textcoords": "offset points"}
        axes.annotate(side, (x, y), (0, -8), parse_math=False, **below)
    text = f"{height:+z.2f} ± {error:.2f}"
    axes.annotate(text, (2.5, height), (0, 8), ha="center", textcoords="offset points")
    axes.set(ylabel=f"electronic energy ({_UNIT})", xticks=[])
    axes.margins(0.1, 0.3)
    axes.set_title(titled(printable(result["equation"], 60), result), parse_math=False)
    folder.write("reaction.png", png(figure))


def _term(species: dict[str, Any]) -> str:
    count = abs(species["coefficient"])
    return f"{count:g} " * (count != 1) + printable(species["molecule"], 30)
