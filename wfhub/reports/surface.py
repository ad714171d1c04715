"""A scan as a table, and as a curve or a contour plot."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wfhub.files import csv_text
from wfhub.molecules.templates import ANGLES
from wfhub.reports.plots import png, titled
from wfhub.results.surface import Column, Surface

_ByState = Float[np.ndarray, "states geometries"]
_POINTS: dict[str, Any] = {"fmt": "o-", "markersize": 4, "linewidth": 0.8, "capsize": 3}
_COLUMNS = ("energy", "energy_error", "local_energy_std", "casscf_energy", "steps", "error")
_LOWERED = ("estimate", "estimate_error", "projected_energy", "projected_energy_error")
_EXCITED = [
    key + suffix
    for key in ("energy", "estimate", "excitation_energy", "oscillator_strength")
    for suffix in ("", "_error")
]


def surface_table(surface: Surface) -> str:
    header = ["geometry", "molecule", *surface.varied, *_COLUMNS]
    atoms = max(len(result.forces) for result in surface.results)
    for suffix in ("", "_error"):
        header += [f"force_{atom + 1}{axis}{suffix}" for atom in range(atoms) for axis in "xyz"]
    rows = []
    for k, result in enumerate(surface.results):
        row = [k, result.molecule, *(values[k] for values in surface.varied.values())]
        row += map(result.as_dict().get, _COLUMNS)
        for forces in (result.forces, result.forces_error):
            row += [*np.ravel(forces).tolist(), *[None] * 3 * (atoms - len(forces))]
        rows.append([*row, result.ecp, *map(result.as_dict().get, _LOWERED)])
        rows[-1] += [x.as_dict().get(key) for x in result.states[1:] for key in _EXCITED]
    excited = range(1, len(surface.results[0].states))
    header += ["ecp", *_LOWERED, *(f"state_{k}_{key}" for k in excited for key in _EXCITED)]
    return csv_text(header, rows)


def surface_plot(surface: Surface) -> bytes:
    """Curves share a panel. Over a grid, each state has its own."""
    by_state = [[(y.energy, y.energy_error) for y in x.states or [x]] for x in surface.results]
    heights, bars = 1000 * np.transpose(by_state)
    heights -= np.nanmin(heights)
    count = len(heights) if surface.is_grid else 1
    figure = Figure(figsize=(7, 5 * count), layout="constrained")
    panels = figure.subplots(count, squeeze=False)[:, 0]
    name = titled(surface.molecules[0].name.partition(":")[0], surface.results[0].ecp)
    if surface.is_grid:
        for axes, own in zip(panels, heights, strict=True):
            _contours(axes, surface, own, has_forces=axes is panels[0])
    else:
        _curves(panels[0], surface, heights, bars)
    for k, axes in enumerate(panels):
        axes.set_title(name + f", state {k}" * (count > 1), parse_math=False)
    return png(figure)


def _label(key: str) -> str:
    return f"{key} ({'degrees' if key in ANGLES else 'bohr'})"


def _curves(axes: Axes, surface: Surface, by_state: _ByState, bars: _ByState) -> None:
    varied, heights = surface.varied, by_state[0]
    x, label = np.arange(len(heights), dtype=float), "geometry"
    if len(varied) == 1:
        [(key, x)] = varied.items()
        label, slopes = _label(key), 1000 * surface.slopes(key)
        if np.isfinite(slopes).any():
            reach = np.array([[-0.3], [0.3]]) * np.ptp(x) / (len(x) - 1)
            tangents = axes.plot(x + reach, heights + reach * slopes, color="C1", zorder=3)
            tangents[0].set_label("slope from the forces")
    else:
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.errorbar(x, heights, bars[0], **_POINTS, label="energy")
    for k in range(1, len(by_state)):
        axes.errorbar(x, by_state[k], bars[k], **_POINTS, color=f"C{k + 3}", label=f"state {k}")
    if barrier := surface.barrier:
        bottom, top = barrier.bottom, barrier.top
        text = f"barrier {1000 * barrier.energy:.2f} ± {1000 * barrier.energy_error:.2f} mHa"
        corner = x[[bottom, top, top]], heights[[bottom, bottom, top]]
        axes.plot(*corner, color="C3", linestyle="--", linewidth=1, label=text)
    axes.set(xlabel=label, ylabel="energy above the lowest (mHa)")
    axes.legend()


def _contours(axes: Axes, surface: Surface, heights: Column, has_forces: bool) -> None:
    varied = surface.varied
    (first, x), (second, y) = varied.items()
    (xs, columns), (ys, rows) = (np.unique(values, return_inverse=True) for values in (x, y))
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[rows, columns] = heights
    filled = axes.contourf(xs, ys, grid, levels=14, cmap="YlGnBu_r", alpha=0.75)
    axes.figure.colorbar(filled, label="energy above the lowest (mHa)")
    axes.plot(x, y, ".", color="black", markersize=3)
    # Measured in units of each axis's length, the arrows cross the contours at right angles.
    pulls = np.array([-surface.slopes(key) * np.ptp(varied[key]) for key in varied])
    if has_forces and np.isfinite(pulls).any():
        longest = np.nanmax(np.hypot(*pulls)) * max(len(xs), len(ys), 6)
        u, v = pulls * np.array([[np.ptp(x)], [np.ptp(y)]]) / longest
        axes.quiver(x, y, u, v, angles="xy", scale_units="xy", scale=1, width=0.004)
    axes.use_sticky_edges = False
    axes.margins(0.06)
    axes.set(xlabel=_label(first), ylabel=_label(second), box_aspect=1)
