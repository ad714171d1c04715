"""Each at toy size."""

import ast
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore:.*above CASSCF")


def main_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_is_short_and_uses_public_names_only(path):
    text = path.read_text("utf-8")
    nodes = list(ast.walk(ast.parse(text)))
    assert len(text.splitlines()) < 60
    assert not [x.attr for x in nodes if isinstance(x, ast.Attribute) and x.attr.startswith("_")]
    assert "from wfhub" not in text and "import wfhub." not in text


def test_a_loop_of_ones_own_reaches_chemical_accuracy():
    assert main_of("own_loop")(steps=150) == pytest.approx(-1.174476, abs=0.0016)


def test_a_fresh_jastrow_factor_costs_energy():
    [loss] = main_of("which_layers")("H2", ("jastrow/*",), steps=2, bar=1e-3)
    assert loss.value > 4 * loss.error
    assert Path("which_layers.png").read_bytes().startswith(b"\x89PNG")


def test_an_embedding_knows_of_the_other_electrons():
    assert main_of("linear_probe")("H2", 256) > 0.3


def test_a_field_polarises_h2():
    assert main_of("polarisability")(64, 50_000, signs=(1,)) == pytest.approx(6.39, rel=0.25)
