"""Pretrain on two bond lengths of H2, then measure what that is worth at a third."""

import tempfile
from pathlib import Path

import wfhub

RECIPE = """
name = "h2-demo"
molecules = ["H2:r=1.3:1.5:0.2"]
steps = 200
eval_samples = 10_000
"""


def report(row: dict) -> None:
    if row["step"] % 50 == 0:
        print(f"step {row['step']}: {row['energy']:.4f} Ha")


with tempfile.TemporaryDirectory() as folder:
    recipe = Path(folder, "h2.toml")
    recipe.write_text(RECIPE)
    pretrained = wfhub.pretrain(recipe, callback=report)

base = pretrained.result["base"]
found = wfhub.compare(base, "H2", steps=64, points=4, seeds=2, eval_samples=10_000)
print(f"The base needs {found.speedup:.1f} times fewer samples. See {found.path / 'compare.png'}")
