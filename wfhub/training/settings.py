"""Every setting of a run, with its plain default. docs/settings.md explains them."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from wfhub.ansatz.settings import HEADS, USER_HEAD, AnsatzSettings
from wfhub.errors import quoted, suggest
from wfhub.orbitals.settings import OrbitalSettings
from wfhub.schema import Schema
from wfhub.vmc.settings import ForceEstimator, SamplerSettings

_LEVELS = ("none", "75", "95", "all")
_FEWEST_WALKERS = 16
OptimizerName = Literal["kfac", "gauss-newton", "spring", "adam", "lbfgs"]
Rate = Annotated[float, Field(gt=0, le=100)]


class OptimizerSettings(Schema):
    name: Literal[OptimizerName, "optax"] = "kfac"
    rate: Rate = 0.05
    pretrained_rate: float = Field(default=0.02, ge=0, le=100)
    shared_rate: float | None = Field(default=None, ge=0, le=100)
    decay_steps: float = Field(default=500, gt=0)
    damping: float = Field(default=1e-3, gt=0)
    norm_limit: float = Field(default=1e-3, gt=0)
    pretrained_norm_limit: float | None = Field(default=None, gt=0)
    memory: float = Field(default=0.95, ge=0, lt=1)
    implicit_time: float = Field(default=0.0, ge=0, le=100)
    history: int = Field(default=0, ge=0, le=16_384)
    history_share: float = Field(default=1.0, gt=0, le=1)
    clip: float = Field(default=5.0, gt=0)
    averaging: float = Field(default=0.3, ge=0, le=1)


class SchedulerSettings(Schema):
    name: Literal["round_robin", "shuffled", "std", "newest"] = "shuffled"
    warmup: int = Field(default=10, ge=1)
    max_age: int | None = Field(default=None, ge=1)
    group: int = Field(default=1, ge=1)


class Settings(Schema):
    steps: int = Field(default=2500, ge=0, le=10**8)
    auto_stop: bool = False
    minutes: float | None = Field(default=None, gt=0)
    walkers: int = Field(default=256, ge=_FEWEST_WALKERS, le=10**7)
    batches: int = Field(default=1, ge=1)
    eval_samples: int = Field(default=150_000, ge=1, le=10**11)
    precision: float | None = Field(default=None, ge=1e-6, le=1)
    most_eval_samples: int | None = Field(default=None, ge=1, le=10**11)
    extrapolate: bool = False
    ecp: bool = False
    forces: bool = False
    force_estimator: ForceEstimator = "warp"
    seed: int = Field(default=0, ge=0, lt=2**63)
    checkpoint_seconds: float = Field(default=60, ge=0)
    tensorboard: bool = False
    sharing: str | tuple[str, ...] = "95"
    polish_after: int | None = Field(default=None, ge=0)
    freeze: tuple[str, ...] = ()
    reinit: tuple[str, ...] = ()
    user_code: tuple[Literal["head", "optimizer", "penalty", "potential"], ...] = ()
    ansatz: AnsatzSettings = AnsatzSettings()
    orbitals: OrbitalSettings = OrbitalSettings()
    sampler: SamplerSettings = SamplerSettings()
    optimizer: OptimizerSettings = OptimizerSettings()
    scheduler: SchedulerSettings = SchedulerSettings()

    @property
    def batch_size(self) -> int:
        """A geometry's local energies in one update."""
        return self.walkers // self.batches

    @property
    def can_be_guided(self) -> bool:
        """Only Gauss-Newton weighs its walkers, whose importance holds for one update."""
        return self.optimizer.name == "gauss-newton" and self.batches == 1

    @property
    def parts(self) -> tuple[str, ...]:
        own = (USER_HEAD,) * (USER_HEAD in self.user_code)
        return self.ansatz.parts(heads=self.sharing != "all") + own

    @property
    def shared_parts(self) -> tuple[str, ...]:
        levels = {"none": (), "75": ("embedding", "backflow"), "95": self.parts, "all": self.parts}
        named = levels[self.sharing] if isinstance(self.sharing, str) else self.sharing
        return tuple(
            part for part in self.parts if part in named and part not in (HEADS, USER_HEAD)
        )

    @field_validator("sharing", "freeze", "reinit", mode="before")
    @classmethod
    def _words(cls, value: Any, info: Any) -> Any:
        if info.field_name == "sharing" and str(value) in _LEVELS:
            return str(value)
        words = value if isinstance(value, list | tuple) else str(value).split(",")
        return tuple(str(word).strip() for word in words)

    @model_validator(mode="after")
    def _fits_together(self, info: ValidationInfo) -> Self:
        if info.context:  # a draft
            return self
        if not isinstance(self.sharing, str):
            _check_names("sharing", self.sharing, [p for p in self.parts if p != HEADS], _LEVELS)
        # Patterns are checked against the weights.
        _check_names("freeze", [x for x in self.freeze if x.isalnum() or not x], list(self.parts))
        _check_names("reinit", [x for x in self.reinit if x.isalnum() or not x], list(self.parts))
        if (self.optimizer.name == "optax") != ("optimizer" in self.user_code):
            raise ValueError("optimizer.name: for optax, give finetune(optimizer=...) in Python")
        if self.steps and set(self.freeze) == set(self.parts):
            raise ValueError("freeze: every part is frozen, so there is nothing to train")
        if self.optimizer.history and self.scheduler.group > 1:
            raise ValueError("optimizer.history: it must be 0 with a scheduler.group")
        if self.orbitals.states > 1 and max(self.batches, self.scheduler.group) > 1:
            raise ValueError("orbitals.states: several need one batch, and no scheduler.group")
        if self.sampler.guide and not self.can_be_guided:
            raise ValueError("sampler.guide: it needs optimizer.name=gauss-newton, and one batch")
        if self.walkers % self.batches or self.batch_size < _FEWEST_WALKERS:
            raise ValueError(
                f"batches: {self.walkers} walkers do not split into {self.batches} equal batches "
                f"of at least {_FEWEST_WALKERS}"
            )
        return self


def _check_names(
    key: str, names: Sequence[str], parts: list[str], levels: tuple[str, ...] = ()
) -> None:
    for name in names:
        if name not in parts:
            otherwise = f", or one of {', '.join(levels)}" if levels else ""
            hint = suggest(name, [*parts, *levels])
            raise ValueError(
                f"{key}: {quoted(name)} cannot be used. Give any of {', '.join(parts)}{otherwise}"
                + (f".{hint}" if hint else "")
            )
