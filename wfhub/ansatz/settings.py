"""The architecture: a preset, and the sizes of the default one."""

from typing import Literal, Self

from pydantic import Field, model_validator

from wfhub.schema import Schema

# The one part whose weights belong to a geometry's orbitals.
HEADS = "heads"
# The part of a Flax module of the user's.
USER_HEAD = "head"


class AnsatzSettings(Schema):
    preset: Literal["default", "paper"] = "default"
    width: int = Field(default=32, ge=1, le=512)
    message_width: int = Field(default=16, ge=1, le=256)
    pair_width: int = Field(default=16, ge=1, le=256)
    reach: float = Field(default=5.0, ge=1, le=100)
    rounds: int = Field(default=1, ge=0, le=8)
    vectors: int = Field(default=3, ge=0, le=16)
    heads: Literal["dense", "orbital"] = "dense"
    predicts_excitations: bool = False
    determinants: int = Field(default=1, ge=1, le=32)
    elements: int = Field(default=18, ge=10, le=118)

    def parts(self, heads: bool = True) -> tuple[str, ...]:
        """The top-level keys of the weights."""
        if self.preset == "paper":
            # Its backflow acts only through the heads.
            return ("embedding", "shift", "jastrow", *("backflow", HEADS) * heads)
        return ("embedding", "backflow", "jastrow", *(HEADS,) * heads)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.preset == "paper" and self.model_dump(exclude_defaults=True).keys() - {"preset"}:
            raise ValueError("the sizes of the paper preset cannot be changed")
        if self.predicts_excitations and self.heads != "dense":
            raise ValueError("predicts_excitations needs dense heads")
        return self
