import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK
from huggingface_hub import ModelCard
from test_hub import NAME, fails, head

import wfhub
from wfhub.hub.base import contents


def test_edited_weights_are_published_with_a_card_of_their_own(hub):
    start = wfhub.load_base("h6-shared").attach("H2")
    weights = start.weights
    weights["jastrow"]["output"]["kernel"] *= 0.9
    edited = start.with_weights(weights)
    wfhub.publish(edited.save_base("my base"), NAME)
    card = ModelCard(head(hub.repositories[NAME])["README.md"].decode())
    assert "descend from h6-shared" in card.text
    assert (card.data.eval_results, card.data.license, "mHa" in card.text) == (
        None,
        "cc-by-4.0",
        False,
    )
    runs = [wfhub.finetune(*given, steps=0, **QUICK) for given in ([NAME, "H2"], [edited])]
    x = np.array([[0.3, 0.5, 0], [1.1, -0.4, 0.7]])
    assert {float(run.wavefunction(x).log_abs) for run in runs} == {float(edited(x).log_abs)}
    assert (runs[1].result["base"], runs[1].result["base_source"]) == ("h6-shared, edited", None)
    assert edited(x).log_abs != start(x).log_abs
    with pytest.raises(wfhub.InputError, match="never overwritten"):
        start.save_base("my base")


@pytest.mark.parametrize("has_card", [True, False])
@pytest.mark.parametrize("origin", ["bundled", "own"])
def test_weights_that_were_swapped_by_hand_are_not_published(origin, has_card):
    base = wfhub.load_base("h6-shared")
    folder = (
        base.attach("H2").save_base("mine")
        if origin == "own"
        else Path(shutil.copytree(base.path, "mine"))
    )
    other = wfhub.load_base("h10-shared")
    shutil.copy(other.path / "model.safetensors", folder)
    digests = (contents(x)[0].weights_sha256 for x in (base, other))
    (folder / "config.json").write_text((folder / "config.json").read_text().replace(*digests))
    if not has_card:
        (folder / "README.md").unlink()
    fails(2, "save_base", "publish", folder, NAME, "--dry-run")
