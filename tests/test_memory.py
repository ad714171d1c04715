import pytest

import wfhub
from wfhub.training import memory
from wfhub.training.settings import Settings

PAPER = {"preset": "paper"}


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "_available", lambda _: 4e9)
    monkeypatch.setattr(memory.jax, "default_backend", lambda: "cpu")


def test_the_estimate_counts_compiling_kfac_for_the_paper_preset():
    with pytest.raises(wfhub.InputError, match=r"about 7\.5 GB.*optimizer.name=adam"):
        memory.check_memory(Settings(ansatz=PAPER), [wfhub.Molecule.load("H2")])


@pytest.mark.parametrize(
    "settings",
    [{}, {"ansatz": PAPER, "steps": 0}, {"ansatz": PAPER, "optimizer": {"name": "adam"}}],
)
def test_runs_that_do_not_compile_it_fit(settings):
    assert memory.check_memory(Settings(**settings), [wfhub.Molecule.load("H2")]) < 2e9
