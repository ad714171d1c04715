"""Pretrained neural wavefunctions, and fine-tuning them for new molecules.

The names below are the public interface; every submodule is private. They are imported on
first use, so that `import wfhub` and `wfhub --help` load neither JAX nor PySCF.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wfhub.errors import InputError as InputError
    from wfhub.errors import WfhubError as WfhubError
    from wfhub.errors import WfhubWarning as WfhubWarning
    from wfhub.hub.base import Base as Base
    from wfhub.hub.names import load_base as load_base
    from wfhub.molecules.molecule import Molecule as Molecule
    from wfhub.vmc.wavefunction import Wavefunction as Wavefunction
    from wfhub.workflows.revisit import evaluate as evaluate
    from wfhub.workflows.revisit import resume as resume
    from wfhub.workflows.run import Run as Run
    from wfhub.workflows.run import load_run as load_run
    from wfhub.workflows.start import finetune as finetune
    from wfhub.workflows.start import pretrain as pretrain
    from wfhub.workflows.start import train as train

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "WfhubError": "errors",
    "WfhubWarning": "errors",
    "Base": "hub.base",
    "load_base": "hub.names",
    "Molecule": "molecules.molecule",
    "Wavefunction": "vmc.wavefunction",
    "evaluate": "workflows.revisit",
    "resume": "workflows.revisit",
    "Run": "workflows.run",
    "load_run": "workflows.run",
    "finetune": "workflows.start",
    "pretrain": "workflows.start",
    "train": "workflows.start",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'wfhub' has no attribute '{name}'")
    return getattr(importlib.import_module(f"wfhub.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
