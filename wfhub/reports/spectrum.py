"""A molecule's states as levels, and as a stick spectrum."""

import numpy as np
from matplotlib.figure import Figure

from wfhub.errors import printable
from wfhub.reports.plots import png, titled
from wfhub.results.models import GeometryResult
from wfhub.units import PER_HARTREE

_RESOLUTION = 3  # standard errors


def spectrum_plot(result: GeometryResult) -> bytes:
    """States that the bars cannot tell apart share a level, and a stick."""
    levels: list[list[GeometryResult]] = []
    for state in (x for x in result.states if not x.error):
        last = levels[-1][-1] if levels else None
        bar = _RESOLUTION * np.hypot(state.energy_error, last.energy_error) if last else 0
        if last is None or state.energy - last.energy > bar:
            levels.append([])
        levels[-1].append(state)

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    ladder, sticks = figure.subplots(1, 2, sharey=True)
    for level in levels:
        heights = [PER_HARTREE["eV"] * x.excitation_energy for x in level]
        starts, height = np.arange(len(level)) - len(level) / 2, np.mean(heights)
        ladder.hlines(heights, starts + 0.1, starts + 0.9)
        ladder.annotate(f" {height:.2f}", (len(level) / 2, height), va="center", fontsize="small")
        if level is not levels[0]:
            strength = sum(x.oscillator_strength for x in level)
            error = np.linalg.norm([x.oscillator_strength_error for x in level])
            sticks.hlines(height, 0, strength)
            sticks.errorbar(strength, height, xerr=error, fmt="o", color="C0", capsize=3)
    reach = 1 + max(map(len, levels)) / 2
    ladder.set(xticks=[], xlim=(-reach, reach), ylabel="above the lowest state (eV)")
    sticks.set(xlabel="oscillator strength", xlim=(0, max(sticks.get_xlim()[1], 0.05)))
    figure.suptitle(titled(printable(result.molecule, 70), result.ecp), parse_math=False)
    return png(figure)
