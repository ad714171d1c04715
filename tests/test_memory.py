import pytest

import wfhub
from wfhub.molecules.molecule import with_ecp
from wfhub.settings.recipes import load_recipe
from wfhub.training import memory
from wfhub.training.settings import Settings

PAPER = {"preset": "paper"}


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "_available", lambda _: 4e9)


def test_a_run_that_does_not_fit_is_refused():
    with pytest.raises(wfhub.InputError, match=r"there are 4\.0 GB\. Use fewer walkers"):
        memory.check_memory(Settings(walkers=10**6), [wfhub.Molecule.load("H10")])


@pytest.mark.parametrize(
    "settings",
    [{}, {"ansatz": PAPER}, {"ansatz": PAPER, "optimizer": {"name": "adam"}}],
)
def test_h2_fits_with_either_preset(settings):
    assert memory.check_memory(Settings(**settings), [wfhub.Molecule.load("H2")]) < 2e9


def test_the_estimate_allows_for_the_compiler():
    """Fine-tuning ammonia was seen to peak at 3.4 GB."""
    settings = Settings(optimizer={"name": "gauss-newton"})
    assert memory.check_memory(settings, [wfhub.Molecule.load("NH3")]) > 3.4e9


def test_each_size_of_molecule_takes_memory_of_its_own(monkeypatch):
    """The 28 shapes of this recipe were seen to take over 14 GB."""
    monkeypatch.setattr(memory, "_available", lambda _: 12e9)
    molecules = [with_ecp(m, True) for m in load_recipe("universal-3-ecp", []).molecules]
    settings = Settings(optimizer={"name": "gauss-newton"}, sharing="all", ecp=True)
    with pytest.raises(wfhub.InputError, match="fewer walkers or sizes of molecule"):
        memory.check_memory(settings, molecules)
    assert memory.check_memory(settings, molecules[:1] * len(molecules)) < 4.5e9
