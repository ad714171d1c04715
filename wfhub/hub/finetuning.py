"""What a base says of how to fine-tune it. These are defaults: the user's settings win."""

from typing import Any

from pydantic import Field

from wfhub.orbitals.settings import BasisName, Radial
from wfhub.schema import Schema
from wfhub.training.settings import OptimizerName, Rate, Settings


class FineTuning(Schema):
    """A fixed list, so that a downloaded base cannot set budgets or anything else."""

    basis: BasisName | None = None
    radial: Radial | None = None
    optimizer: OptimizerName | None = None
    rate: Rate | None = None
    pretrained_rate: float | None = Field(default=None, ge=0, le=100)
    decay_steps: float | None = Field(default=None, gt=0)
    damping: float | None = Field(default=None, gt=0)

    @staticmethod
    def after(training: Settings) -> "FineTuning":
        """What suits weights that were trained with these settings."""
        # SPRING, Adam and L-BFGS make bases that K-FAC fine-tunes better than they do.
        name: Any = "gauss-newton" if training.optimizer.name == "gauss-newton" else None
        orbitals = training.orbitals
        return FineTuning(basis=orbitals.basis, radial=orbitals.radial, optimizer=name)
