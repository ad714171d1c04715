"""Settings of the sampler, counted in Metropolis moves."""

from typing import Literal

from pydantic import Field

from wfhub.schema import Schema

ForceEstimator = Literal["warp", "zvzb", "antithetic"]
Proposal = Literal["drift", "diffusion"]


class SamplerSettings(Schema):
    proposal: Proposal = "drift"
    guide: float = Field(default=0.0, ge=0, le=100)
    moves: int = Field(default=10, ge=1, le=10_000)
    eval_moves: int = Field(default=12, ge=1, le=10_000)
    burn_in: int = Field(default=400, ge=20, le=1_000_000)
