import re
import tomllib

import pytest
from huggingface_hub import ModelCard
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import wfhub
from wfhub.errors import printable
from wfhub.hub.base import contents
from wfhub.hub.card import render_card
from wfhub.settings.recipes import Recipe


@pytest.fixture(scope="module")
def config():
    return contents(wfhub.load_base("h6-shared"))[0]


def recipe_in(card):
    return tomllib.loads(re.search(r"</summary>\n(.*)\n</details>", card, re.DOTALL)[1])


def test_the_card_has_the_hubs_metadata_and_the_measured_figures(config):
    text = render_card(config, 8714)
    data = ModelCard(text).data
    assert (data.library_name, data.license) == ("wfhub", "cc-by-4.0")
    [row] = [row for row in config.training_set if row.reference]
    error = 1000 * (row.energy - row.reference.energy)
    assert data.eval_results[-1].metric_value == pytest.approx(error, abs=0.01)
    assert f"{error:.1f} ± {1000 * row.energy_error:.1f} mHa above MRCI" in text
    assert Recipe(**recipe_in(text)) == Recipe(**config.recipe)


def test_rows_have_distinct_names_and_their_scatter(config):
    row = config.training_set[0].model_copy(update={"name": "H6", "local_energy_std": 0.125})
    text = render_card(config.model_copy(update={"training_set": [row, row]}), 1)
    rows = re.findall(r"(?m)^\| (H6.*?) +\|.* 0\.125 \|", text)
    assert rows == ["H6 (row 1)", "H6 (row 2)"]


def test_a_card_gives_every_miss_with_its_bar(config):
    [row] = [row for row in config.training_set if row.reference]

    def above(miss, bar):
        return row.model_copy(update={"energy": row.reference.energy + miss, "energy_error": bar})

    rows = {"training_set": [above(0.05, 0.03)] * 9, "held_out": [above(0.01, 0.001)] * 8}
    text = render_card(config.model_copy(update=rows), 1)
    assert "50.0 ± 10.0 on average" in text
    assert text.count("): 10.0 ± 1.0 mHa above") == 8
    assert "The clearest miss is 10.0 ± 1.0 mHa" in text


@settings(max_examples=40)
@given(st.text("a1 .)-+=#*_`~[](<>!&|\\:{}\n\x1b\u2028😀", max_size=30))
@example("12. <script>x</script> [a](b) {name}")
@example("x\n---\nlicense: mit\n---")
def test_a_recipes_text_stays_text(config, text):
    changes = {"description": text, "recipe": config.recipe | {"description": text}}
    card = ModelCard(render_card(config.model_copy(update=changes | {"name": "null"}), 1))
    assert (card.data.license, card.data.model_name) == ("cc-by-4.0", "null")
    assert recipe_in(card.text)["description"] == text
    if expected := " ".join(printable(text).split()):
        opening, inline = MarkdownIt().parse(card.text)[3:5]
        assert opening.type == "paragraph_open"
        assert [(child.type, child.content) for child in inline.children] == [("text", expected)]
