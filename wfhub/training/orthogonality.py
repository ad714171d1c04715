"""What keeps a state off those below it: a penalty that lifts each of them above it."""

from collections.abc import Iterable

import numpy as np

from wfhub.ansatz.model import PerWalker
from wfhub.vmc.overlaps import penalty_kernel, values_at_both
from wfhub.vmc.walkers import Frozen

# A lower state is lifted by so many times CASSCF's gap, and by these hartree for its errors.
_GAPS, _ALLOWANCE = 2.0, 0.1


def with_overlaps(
    losses: PerWalker, own: Frozen, lower: Iterable[tuple[Frozen, float]]
) -> PerWalker:
    """Each `lower` state comes with its gap to this one. They feel nothing of it."""
    for other, gap in lower:
        values = values_at_both(own, other, own.settings.guide)
        strength = np.float32(_GAPS * abs(gap) + _ALLOWANCE)
        losses = penalty_kernel(own.kernels.devices)(losses, values, strength)
    return losses
