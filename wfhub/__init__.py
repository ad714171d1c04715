"""Pretrained neural wavefunctions, and fine-tuning them for new molecules.

The names below are the public interface, and so is `wfhub.ase`. Other submodules are private.
The names are imported on first use, so that `wfhub --help` loads neither JAX nor PySCF.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wfhub.calculation.attaching import Base as Base
    from wfhub.calculation.attaching import load_base as load_base
    from wfhub.errors import InputError as InputError
    from wfhub.errors import WfhubError as WfhubError
    from wfhub.errors import WfhubWarning as WfhubWarning
    from wfhub.hub.names import list_bases as list_bases
    from wfhub.molecules.molecule import Molecule as Molecule
    from wfhub.storage.run import Run as Run
    from wfhub.storage.run import load_run as load_run
    from wfhub.wavefunction.wavefunction import Wavefunction as Wavefunction
    from wfhub.workflows.compare import Comparison as Comparison
    from wfhub.workflows.compare import compare as compare
    from wfhub.workflows.density import density as density
    from wfhub.workflows.doctor import doctor as doctor
    from wfhub.workflows.evaluate import evaluate as evaluate
    from wfhub.workflows.finetune import finetune as finetune
    from wfhub.workflows.frequencies import frequencies as frequencies
    from wfhub.workflows.pretrain import pretrain as pretrain
    from wfhub.workflows.project import project as project
    from wfhub.workflows.publish import publish as publish
    from wfhub.workflows.reaction import reaction as reaction
    from wfhub.workflows.relax import relax as relax
    from wfhub.workflows.resume import resume as resume
    from wfhub.workflows.scan import scan as scan
    from wfhub.workflows.train import train as train

__version__ = "0.1.0"

_COMMANDS = (
    "compare density doctor evaluate finetune frequencies pretrain project publish reaction "
    "relax resume scan train"
)
_HOMES = {name: f"workflows.{name}" for name in _COMMANDS.split()} | {
    **dict.fromkeys(("InputError", "WfhubError", "WfhubWarning"), "errors"),
    **dict.fromkeys(("Base", "load_base"), "calculation.attaching"),
    **dict.fromkeys(("Run", "load_run"), "storage.run"),
    "list_bases": "hub.names",
    "Molecule": "molecules.molecule",
    "Wavefunction": "wavefunction.wavefunction",
    "Comparison": "workflows.compare",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "ase":
        return importlib.import_module("wfhub.ase")
    if name not in _HOMES:
        raise AttributeError(f"module 'wfhub' has no attribute '{name}'")
    return getattr(importlib.import_module(f"wfhub.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
