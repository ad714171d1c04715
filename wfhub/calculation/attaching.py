"""A base as users hold it, and its wavefunction for a molecule, with no run."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from wfhub.calculation.own_start import planned_with_code
from wfhub.calculation.preparation import prepared, refuse_unbound
from wfhub.calculation.procedure import check
from wfhub.calculation.stages import adopting, trainer_of
from wfhub.hub import base as stored
from wfhub.hub import names
from wfhub.molecules.molecule import Molecule
from wfhub.settings.layers import ONE_STATE
from wfhub.settings.options import PathText
from wfhub.wavefunction.origin import Origin
from wfhub.wavefunction.wavefunction import Wavefunction


class Base(stored.Base):
    """Pretrained weights that fit any molecule. Get one from `load_base`.

    `source` is its bundled name, or owner/name@commit if it came from the Hub.
    """

    @property
    def weights(self) -> dict[str, Any]:
        """A copy, as nested dicts of arrays by part and layer."""
        return dict(jax.tree.map(np.array, self._weights))

    def attach(
        self,
        molecule: PathText | Molecule | None = None,
        *,
        orbitals: Any = None,
        ecp: bool | None = None,
        head: Any = None,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Wavefunction:
        """With fresh heads on the molecule's orbitals, as `finetune` would start."""
        options: Any = {"ecp": ecp, "seed": seed, "settings": settings}
        manifest, start, _ = planned_with_code(
            "attach", ONE_STATE, self, molecule, options, orbitals=orbitals, code={"head": head}
        )
        check(manifest)
        refuse_unbound(manifest.geometries)
        manifest, start, [baseline] = prepared(manifest, start, tolerant=False)
        weights = adopting(manifest, start.weights)(trainer_of(manifest, [baseline]).fresh(0))
        assert manifest.base
        facts = manifest.base, self._config.finetuning, manifest.own_orbitals, self._config.license
        origin = Origin(manifest.geometries[0], manifest.settings, baseline, manifest.code, *facts)
        return Wavefunction(origin, weights)


def load_base(base: PathText | stored.Base) -> Base:
    """Opens and checks a base: a bundled name, a folder, or owner/name[@revision] on the Hub."""
    return base if isinstance(base, Base) else Base(**vars(names.load_base(base)))
