"""What a wavefunction is besides its weights, and where those came from."""

from dataclasses import dataclass, field

from wfhub.hub.base import Parent
from wfhub.hub.finetuning import FineTuning
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.system import Baseline
from wfhub.training.settings import Settings
from wfhub.training.user_code import UserCode


@dataclass(frozen=True, eq=False)
class Origin:
    """`parent` is the base or run, with the parts that it has trained and their digest."""

    molecule: Molecule
    settings: Settings
    baseline: Baseline
    code: UserCode
    parent: Parent
    advice: FineTuning
    has_own_orbitals: bool = False
    license: str | None = None
    ancestor: Parent | None = None  # the base of a parent that is a run
    # The sampler's step, by the number of walkers. Wavefunctions of one origin share it.
    step_sizes: dict[int, float] = field(default_factory=dict)
