"""What a wavefunction is besides its weights, and where those came from."""

from dataclasses import dataclass, field
from typing import Any

from wfhub.hub.base import Parent
from wfhub.hub.finetuning import FineTuning
from wfhub.molecules.molecule import Molecule
from wfhub.orbitals.system import Baseline, System, cast
from wfhub.runtime.devices import Devices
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
    # What its wavefunctions share: the sampler's step for each number of walkers, and the system.
    step_sizes: dict[int, float] = field(default_factory=dict)
    systems: dict[tuple[Devices, Any], System] = field(default_factory=dict)

    def system_on(self, devices: Devices, dtype: Any) -> System:
        if (devices, dtype) not in self.systems:
            own = cast(self.code.acting_on(self.baseline.system), dtype)
            self.systems[devices, dtype] = devices.put(own)
        return self.systems[devices, dtype]
