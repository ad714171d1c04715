"""Several states of one geometry as one result: that of the lowest, with all as its `states`.

Training knows a state by its `root`, its place in CASSCF's order. Results are in their own order.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from wfhub.errors import warn
from wfhub.results.models import GeometryResult
from wfhub.vmc.overlaps import Transitions
from wfhub.vmc.statistics import ChainMeans

_COLLAPSED = 0.3  # an overlap
_SIGNIFICANT = 3  # standard errors
_HARMLESS = 3e-4  # hartree
_ENERGIES = {"estimate", "estimate_error", "above_exact", "extrapolation"}


def by_root(geometries: Sequence[GeometryResult]) -> list[GeometryResult]:
    """A row for each of a run's wavefunctions, in the order of training."""
    return [x for row in geometries for x in sorted(row.states or [row], key=lambda x: x.root)]


def of_states(rows: list[GeometryResult], between: Transitions | None) -> GeometryResult:
    """`rows` are by root. Nothing is known `between` them if one has failed."""
    if between is None:
        cause = next(row.error for row in rows if row.error)
        return _headed([_failed(x, cause).having(state=x.root) for x in rows])
    overlaps, dipoles = ChainMeans(), ChainMeans()
    overlaps.add(between.overlaps)
    rows = [_with_overlap(x, rows, overlaps.mean[x.root], overlaps.error[x.root]) for x in rows]
    rows.sort(key=lambda row: math.inf if row.error else row.energy)
    dipoles.add(between.dipoles[rows[0].root])
    for k, row in enumerate(rows):
        own = {"transition_dipole": dipoles.mean, "transition_dipole_error": dipoles.error}
        fields = {} if row.error else {name: x[row.root].tolist() for name, x in own.items()}
        rows[k] = row.having(state=k, **fields)
    return _headed(rows)


def regrouped(rows: list[GeometryResult]) -> list[GeometryResult]:
    """Undoes `by_root`, for rows whose energies may have been renewed."""
    if "state" not in rows[0].model_fields_set:
        return rows
    count = 1 + max(row.root for row in rows)
    groups = (rows[k : k + count] for k in range(0, len(rows), count))
    return [_headed(sorted(group, key=lambda row: row.state)) for group in groups]


def _headed(states: list[GeometryResult]) -> GeometryResult:
    states = [x if x.error else x.having(**_excitation(states[0], x)) for x in states]
    return states[0].having(states=states)


def _excitation(lowest: GeometryResult, row: GeometryResult) -> dict[str, Any]:
    gap = row.energy - lowest.energy
    bar = math.hypot(row.energy_error, lowest.energy_error) * (row is not lowest)
    uncertainty = math.hypot(row.estimate_error, lowest.estimate_error) * (row is not lowest)
    dipole, errors = np.array(row.transition_dipole), np.array(row.transition_dipole_error)
    # Noise alone would give a dark state some strength.
    square = max(dipole @ dipole - errors @ errors, 0)
    square_error = math.sqrt((4 * dipole**2 + 2 * errors**2) @ errors**2)
    return {
        "excitation_energy": gap,
        "excitation_energy_error": bar,
        "excitation_estimate": row.estimate - lowest.estimate,
        "excitation_estimate_error": uncertainty,
        "oscillator_strength": float(2 / 3 * gap * square),
        "oscillator_strength_error": 2 / 3 * math.hypot(gap * square_error, bar * square),
    }


def _with_overlap(
    row: GeometryResult,
    rows: list[GeometryResult],
    overlaps: Float[np.ndarray, " states"],
    errors: Float[np.ndarray, " states"],
) -> GeometryResult:
    largest = np.abs(overlaps).argmax()
    row = row.having(overlap=abs(float(overlaps[largest])), overlap_error=float(errors[largest]))
    sure = np.maximum(np.abs(overlaps) - _SIGNIFICANT * errors, 0)[: row.root]
    if sure.max(initial=0) > _COLLAPSED:
        cause = f"A state collapsed onto another: their overlap is {row.overlap:.2f}. Train longer."
        warn(f"{row.molecule}: {cause}")
        return _failed(row, cause)
    shift = sure**2 @ [row.energy - x.energy for x in rows[: row.root]]
    if shift > max(row.energy_error, _HARMLESS):
        warn(
            f"{row.molecule}: an overlap of {row.overlap:.2f} lowers an excited state by "
            f"{1000 * shift:.1f} mHa or more. Train longer."
        )
    return row


def _failed(row: GeometryResult, cause: str) -> GeometryResult:
    kept = row.model_dump(exclude_unset=True, exclude=_ENERGIES)
    return GeometryResult.model_validate(
        kept | {"energy": None, "energy_error": None, "error": cause}
    )
