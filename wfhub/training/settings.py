"""Every setting of a run. docs/settings.md explains them."""

from typing import Any, Literal

from pydantic import Field, model_validator

from wfhub.ansatz.settings import AnsatzSettings
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.schema import Schema, merged
from wfhub.vmc.settings import SamplerSettings

# SPRING limits the Euclidean length of a step, where K-FAC limits its Fisher length.
_SPRING_DEFAULTS = {"norm_limit": 1e-2}
# The paper keeps 20 determinants, however small.
_PAPER_DEFAULTS = {"orbitals": {"cutoff": 0.0}}


class OptimizerSettings(Schema):
    name: Literal["kfac", "spring"] = "kfac"
    rate: float = Field(default=0.05, gt=0, le=100)
    pretrained_rate: float = Field(default=0.02, ge=0, le=100)
    decay_steps: float = Field(default=500, gt=0)
    damping: float = Field(default=1e-3, gt=0)
    norm_limit: float = Field(default=1e-3, gt=0)
    memory: float = Field(default=0.95, ge=0, lt=1)
    clip: float = Field(default=5.0, gt=0)
    averaging: float = Field(default=0.3, ge=0, le=1)

    @model_validator(mode="before")
    @classmethod
    def _defaults_by_name(cls, data: Any) -> Any:
        is_spring = isinstance(data, dict) and data.get("name") == "spring"
        return merged(_SPRING_DEFAULTS, data) if is_spring else data


class Settings(Schema):
    steps: int = Field(default=2500, ge=0, le=10**8)
    minutes: float | None = Field(default=None, gt=0)
    walkers: int = Field(default=256, ge=16, le=10**7)
    eval_samples: int = Field(default=150_000, ge=1, le=10**11)
    seed: int = Field(default=0, ge=0, lt=2**63)
    checkpoint_seconds: float = Field(default=60, ge=0)
    sharing: Literal["95", "all"] = "95"
    ansatz: AnsatzSettings = AnsatzSettings()
    orbitals: OrbitalSettings = OrbitalSettings()
    sampler: SamplerSettings = SamplerSettings()
    optimizer: OptimizerSettings = OptimizerSettings()

    @model_validator(mode="before")
    @classmethod
    def _defaults_by_preset(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        if isinstance(data.get("sharing"), int):
            data = data | {"sharing": str(data["sharing"])}
        is_paper = isinstance(data.get("ansatz"), dict) and data["ansatz"].get("preset") == "paper"
        return merged(_PAPER_DEFAULTS, data) if is_paper else data
