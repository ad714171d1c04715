import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, call, stored
from hub_server import TOKEN, Repository
from huggingface_hub import ModelCard, constants

import wfhub
from wfhub.hub.base import contents

NAME = "ada/chains"
FILES = {"config.json", "model.safetensors", "README.md"}


@pytest.fixture
def xet(hub, monkeypatch, tmp_path_factory):
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_XET", False)
    # Xet reads these once in a process.
    monkeypatch.setenv("HF_XET_CACHE", str(tmp_path_factory.getbasetemp() / "xet"))
    monkeypatch.setenv("HF_XET_CLIENT_RETRY_MAX_ATTEMPTS", "1")
    monkeypatch.setenv("HF_XET_CLIENT_RETRY_BASE_DELAY", "1ms")
    monkeypatch.setenv("HF_XET_TELEMETRY_ENABLED", "0")
    return hub


@pytest.fixture
def published(hub):
    wfhub.publish("h6-shared", NAME)
    return hub.repositories[NAME]


def head(repository):
    return repository.commits[repository.refs["main"]]


def fails(status, message, *arguments):
    done = call(*arguments, "--debug")
    assert (done.exit_code, done.stdout) == (status, ""), done.stderr
    assert message in done.stderr.splitlines()[-1]
    assert "hf_secret" not in done.stderr


def test_a_published_base_gives_the_same_energy_from_an_empty_cache_and_offline(hub):
    shutil.copytree(wfhub.load_base("h6-shared").path, "mine")
    Path("mine/notes.txt").write_text("private")
    environment = {"HF_ENDPOINT": hub.url, "HF_HOME": "home", "HF_HUB_DISABLE_XET": "1"}
    command = [sys.executable, "-m", "wfhub", "publish", "mine", NAME, "--json"]
    printed = subprocess.check_output(command, env=os.environ | environment)
    repository, commit = hub.repositories[NAME], json.loads(printed)["commit"]
    assert len(repository.commits) == 2
    assert head(repository) == {".gitattributes": b""} | {
        name: Path("mine", name).read_bytes() for name in FILES
    }
    assert list(hub.large_files.values()) == [head(repository)["model.safetensors"]]

    expected = wfhub.finetune("mine", "H2", steps=3, **QUICK).energy
    online = wfhub.finetune(NAME, "H2", steps=3, **QUICK)
    assert (online.energy, online.result["base_source"]) == (expected, f"{NAME}@{commit}")
    hub.stop()
    with pytest.warns(wfhub.WfhubWarning, match="Using the cached copy"):
        assert wfhub.finetune(NAME, "H2", steps=3, **QUICK).energy == expected
    assert wfhub.load_base(f"{NAME}@{commit}").parameters == wfhub.load_base("mine").parameters
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert not [path for path in files if TOKEN.encode() in path.read_bytes()]


def test_publishing_twice_is_harmless_and_a_tag_never_moves(hub, h2_run):
    first = wfhub.publish("h6-shared", NAME, tag="v1")
    assert wfhub.publish("h6-shared", NAME, tag="v1") == first
    assert wfhub.publish("h6-shared", NAME)["commit"] == first["commit"]
    fails(2, "another --tag", "publish", h2_run.path, NAME, "--tag", "v1", "--license", "mit")
    assert len(hub.repositories[NAME].commits) == 2

    second = wfhub.publish(h2_run, NAME, license="mit")
    assert wfhub.publish(h2_run, NAME, license="mit") == second
    assert wfhub.load_base(f"{NAME}@v1").name == "h6-shared"
    config, weights = contents(wfhub.load_base(NAME))
    assert (config.license, config.parts) == ("mit", ["backflow", "embedding", "jastrow"])
    trained = stored(h2_run)["shared/average/jastrow/output/kernel"]
    np.testing.assert_array_equal(weights["jastrow"]["output"]["kernel"], trained)
    assert ModelCard(head(hub.repositories[NAME])["README.md"].decode()).data.license == "mit"


def test_a_dry_run_needs_no_token_and_no_network(hub, monkeypatch, h2_run):
    monkeypatch.delenv("HF_TOKEN")
    done = call("publish", h2_run.path, NAME, "--dry-run", "--json")
    assert json.loads(done.stdout)["files"].keys() == FILES
    assert "no licence" in done.stderr
    assert not hub.requests


def test_all_files_come_from_one_commit(hub, published):
    first = published.refs["main"]

    def push_meanwhile(method, path):
        if method == "GET":
            published.commit({"model.safetensors": b"newer"})

    hub.fault = push_meanwhile
    assert wfhub.load_base(NAME).source == f"{NAME}@{first}"


def test_pull_show_and_list(hub, published):
    hub.repositories["bob/llm"] = Repository()
    hub.repositories["bob/llm"].commit({"config.json": b"{}"})
    facts = {"elements": ["H"], "parameters": 8714}
    assert json.loads(call("list", "--hub", "--json").stdout) == [{"name": NAME} | facts]
    assert NAME not in call("list").stdout
    pulled = json.loads(call("pull", NAME, "--json").stdout)
    assert pulled.items() >= facts.items()
    assert {path.name for path in Path(pulled["path"]).iterdir()} == FILES
    listed = json.loads(call("list", "--json").stdout)
    assert [row["name"] for row in listed if not row["superseded_by"]][-1] == NAME
    assert "cc-by-4.0" in call("show", NAME).stdout
    fails(2, f"Did you mean '{NAME}'", "show", "ada/chanes")


def test_a_damaged_cache_heals_and_a_damaged_upload_is_refused(hub, published):
    weights = wfhub.load_base(NAME).path / "model.safetensors"
    weights.write_bytes(b"junk")
    assert wfhub.load_base(NAME).parameters == 8714
    published.commit({"model.safetensors": b"junk"})
    fails(2, "SHA-256", "pull", NAME)
    hub.stop()
    assert call("show", NAME).exit_code == 0


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"config.json": b'{"model_type": "bert"}'}, "not a wfhub base"),
        ({"config.json": b'{"format_version": 99}'}, "upgrade wfhub"),
        ({"model.safetensors": bytes(2_000_000)}, "too large"),
    ],
)
def test_weights_are_not_downloaded_for_what_is_no_base(hub, published, files, message):
    published.commit(files)
    fails(2, message, "pull", NAME)
    assert not [path for method, path in hub.requests if method == "GET" and "safet" in path]


def test_failures_of_access(hub, published, monkeypatch):
    hub.repositories["ada/empty"] = Repository()
    hub.repositories["ada/empty"].commit({})
    fails(2, "not a wfhub base", "pull", "ada/empty")
    fails(2, "does not exist or is private", "pull", "ada/nothing")
    fails(2, "no such revision", "pull", f"{NAME}@v9")
    fails(2, "exists and is public", "publish", "h6-shared", NAME, "--private")
    wfhub.publish("h6-shared", "ada/secret", private=True)
    assert call("pull", "ada/secret").exit_code == 0
    published.commit({"README.md": b"---\nlibrary_name: timm\n---\n"})
    fails(2, "another library's model", "publish", "h6-shared", NAME)

    monkeypatch.setenv("HF_TOKEN", "hf_secretofbob")
    fails(2, "no permission", "publish", "h6-shared", "ada/new")
    fails(2, "does not exist or is private", "pull", "ada/secret")
    published.gated = True
    fails(2, "gated", "pull", NAME)
    monkeypatch.setenv("HF_TOKEN", "hf_secretexpired")
    fails(2, "did not accept your token", "publish", "h6-shared", NAME)
    monkeypatch.delenv("HF_TOKEN")
    fails(2, "needs a Hugging Face token", "publish", "h6-shared", NAME)


@pytest.mark.parametrize(("status", "message"), [(429, "rate limit"), (503, "server error")])
def test_a_hub_in_trouble(hub, published, status, message):
    hub.fault = lambda method, path: status
    for command in (["pull", NAME], ["list", "--hub"], ["publish", "h6-shared", NAME]):
        fails(1, message, *command)
    hub.fault = lambda method, path: status if "safet" in path and method == "GET" else None
    fails(1, message, "pull", NAME)
    hub.large_files.clear()
    hub.fault = lambda method, path: status if method == "PUT" else None
    fails(1, message, "publish", "h6-shared", "ada/other")


@pytest.mark.parametrize("status", [429, 503])
def test_a_passing_fault_does_not_fail_a_first_load(hub, published, status):
    faults = iter([status])
    hub.fault = lambda method, path: next(faults, None)
    assert wfhub.load_base(NAME).name == "h6-shared"


def test_weights_travel_over_xet(xet):
    wfhub.publish("h6-shared", NAME)
    weights = (wfhub.load_base("h6-shared").path / "model.safetensors").read_bytes()
    assert xet.xet.name_of(weights)
    assert (wfhub.load_base(NAME).path / "model.safetensors").read_bytes() == weights
    moves = [path for method, path in xet.requests if method in ("GET", "PUT")]
    assert [path for path in moves if "/xet/bytes/" in path]
    assert not [path for path in moves if "safetensors" in path or "/lfs/" in path]


@pytest.mark.parametrize(("status", "route"), [(503, "/xet/"), (403, "/xet/"), (503, "/xet-")])
def test_when_xet_fails_plain_http_and_then_the_cache_stand_in(xet, status, route):
    def plain(method, path):
        return method == "PUT" or (method == "GET" and "safetensors" in path)

    def fault(method, path):
        return status if route in path else None

    wfhub.publish("h6-shared", NAME)
    xet.fault = fault
    for command in (["pull", NAME], ["publish", "universal", "ada/other"]):
        done = call(*command)
        assert (done.exit_code, f"Xet storage failed ({status} " in done.stderr) == (0, True)
    assert wfhub.load_base("ada/other").name == "universal"
    assert not constants.HF_HUB_DISABLE_XET

    xet.fault = lambda method, path: None
    wfhub.publish("h10-shared", NAME)
    xet.fault = lambda *request: 502 if plain(*request) else fault(*request)
    with pytest.warns(wfhub.WfhubWarning, match=f"Xet.*{status}.*502.*Using the cached copy"):
        assert wfhub.load_base(NAME).name == "h6-shared"
    fails(1, f"Xet storage failed ({status} ", "publish", "methane-shared", NAME)


def test_a_licence_that_the_hub_refuses_creates_nothing_and_can_be_corrected(hub):
    shutil.copytree(wfhub.load_base("h6-shared").path, "mine")
    for path in (Path("mine/config.json"), Path("mine/README.md")):
        path.write_bytes(path.read_bytes().replace(b"cc-by-4.0", b"gpl-2.0-or-later"))
    with pytest.warns(wfhub.WfhubWarning, match="Did you mean 'gpl-2.0'"):
        wfhub.publish("mine", NAME, dry_run=True)
    fails(2, "--license", "publish", "mine", NAME)
    assert not hub.repositories
    wfhub.publish("mine", NAME, license="gpl-2.0")
    assert hub.repositories[NAME].card()["license"] == "gpl-2.0"
    assert contents(wfhub.load_base(NAME))[0].license == "gpl-2.0"


def test_no_network(hub, monkeypatch):
    hub.stop()
    for command in (["pull", NAME], ["list", "--hub"], ["publish", "h6-shared", NAME]):
        fails(1, "Cannot reach the Hub", *command)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    fails(1, "HF_HUB_OFFLINE", "pull", NAME)


def test_an_interrupted_download_leaves_no_base(hub, published):
    hub.fault = lambda method, path: "cut" if "safetensors" in path else None
    fails(1, "was interrupted", "pull", NAME)
    assert NAME not in call("list").stdout
    hub.fault = lambda method, path: None
    assert call("pull", NAME).exit_code == 0


def test_what_cannot_be_published(hub, h2_run):
    fails(2, "refused the card", "publish", h2_run.path, NAME, "--license", "unheard-of")
    hub.requests.clear()
    fails(2, "already under cc-by-4.0", "publish", "h6-shared", NAME, "--license", "mit")
    shutil.copytree(h2_run.path, "unfinished", ignore=shutil.ignore_patterns("result.json"))
    fails(2, "has not finished", "publish", "unfinished", NAME)
    shutil.copytree(wfhub.load_base("h6-shared").path, "mine")
    Path("mine/README.md").write_text("---\n: [\n---\n")
    fails(2, "library_name", "publish", "mine", NAME)
    Path("mine/model.safetensors").write_bytes(b"junk")
    fails(2, "damaged", "publish", "mine", NAME)
    fails(2, "There is no folder", "pull", "mine/typo")
    fails(2, "There is no folder", "publish", "no/folder", NAME)
    assert not hub.requests


@pytest.mark.network
def test_the_real_hub_has_models_that_are_no_bases():
    command = [sys.executable, "-m", "wfhub", "pull", "sentence-transformers/all-MiniLM-L6-v2"]
    environment = os.environ | {"HF_HOME": "home", "HF_HUB_CACHE": "home/hub"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 2
    assert "is not a wfhub base" in done.stderr
    assert [path.name for path in Path("home/hub").glob("*/snapshots/*/*")] == ["config.json"]


PAGE = 200, b"<html>Log in to this network</html>", {"Content-Type": "text/html"}
LIMITED = 429, b"", {"RateLimit": '"resolvers";r=0;t=280'}


def test_a_timeout_of_years_is_no_error(hub, published, monkeypatch):
    for name in ("HF_HUB_DOWNLOAD_TIMEOUT", "HF_HUB_ETAG_TIMEOUT"):
        monkeypatch.setattr(constants, name, 1_500_000_000)
    assert wfhub.load_base(NAME).name == "h6-shared"


def impatient(monkeypatch, fault):
    for name in ("HF_HUB_DOWNLOAD_TIMEOUT", "HF_HUB_ETAG_TIMEOUT"):
        monkeypatch.setattr(constants, name, 0.1 if fault == "silent" else 10)


@pytest.mark.parametrize("fault", [402, 408, 429, LIMITED, PAGE, "silent"], ids=str)
def test_the_cache_stands_in_at_once(hub, published, monkeypatch, fault):
    wfhub.load_base(NAME)
    sleeps, hub.fault = [], lambda method, path: fault
    monkeypatch.setattr(time, "sleep", sleeps.append)
    impatient(monkeypatch, fault)
    with pytest.warns(wfhub.WfhubWarning, match="Using the cached copy"):
        assert wfhub.load_base(NAME).name == "h6-shared"
    assert not sleeps


@pytest.mark.parametrize(
    ("fault", "message"),
    [(LIMITED, "Wait 280 seconds"), (PAGE, "not the Hub's"), ("silent", "Cannot reach")],
)
def test_no_request_waits_for_long(hub, published, monkeypatch, fault, message):
    sleeps, hub.fault = [], lambda method, path: fault
    monkeypatch.setattr(time, "sleep", sleeps.append)
    impatient(monkeypatch, fault)
    for command in (["pull", NAME], ["list", "--hub"], ["publish", "h6-shared", NAME]):
        fails(1, message, *command)
    assert sum(sleeps) < 30


def test_a_file_of_unstated_size_is_measured(hub, published):
    hub.fault = lambda method, path: "sizeless" if method == "HEAD" else None
    assert wfhub.load_base(NAME).name == "h6-shared"
    published.commit({"model.safetensors": bytes(2_000_000)})
    fails(2, "too large", "pull", NAME)


def test_the_rate_limit_of_whoami_does_not_stop_publishing(hub):
    hub.fault = lambda method, path: 429 if "whoami" in path else None
    assert wfhub.publish("h6-shared", NAME)["commit"] == hub.repositories[NAME].refs["main"]


def test_a_strangers_malformed_card_does_not_break_the_list(hub):
    cards = [{"tags": 5, "elements": "H"}, {"model-index": [3]}, ["a list"], {"parameters": 7}]
    models = [{"id": f"bob/m{k}", "cardData": card} for k, card in enumerate(cards)]
    hub.fault = lambda method, path: (200, models, {})
    assert [row["parameters"] for row in wfhub.list_bases(hub=True)] == [None, None, None, 7]


@pytest.mark.parametrize(
    ("files", "is_free"),
    [
        ({"README.md": b"---\nlibrary_name: nemo\n---\n", "model.nemo": b"x"}, False),
        ({"README.md": b"---\nlicense: mit\n---\nMy own words"}, False),
        ({"README.md": b"---\nlicense: mit\n---\n"}, True),
    ],
)
def test_no_other_card_is_overwritten(hub, files, is_free):
    hub.repositories[NAME] = Repository()
    hub.repositories[NAME].commit(files)
    assert call("publish", "h6-shared", NAME).exit_code == (0 if is_free else 2)
    assert (head(hub.repositories[NAME]) == files) != is_free


def test_no_folder_of_the_author_is_published(hub, tmp_path):
    Path("private").mkdir()
    Path("private/h2.xyz").write_text("2\nspin=0\nH 0 0 0\nH 0 0 0.74\n")
    entry = str(tmp_path / "private/h2.xyz")
    Path("r.toml").write_text(f'name = "a"\nlicense = "mit"\nmolecules = ["{entry}"]')
    base = wfhub.pretrain("r.toml", base="h6-shared", steps=0, **QUICK).path / "base"
    for name in ("config.json", "README.md"):
        text = (base / name).read_text()
        assert "private" not in text
        # As bases of earlier releases have it.
        (base / name).write_text(text.replace('"h2.xyz"', f'"{entry}"'))
        assert entry in (base / name).read_text()
    wfhub.publish(base, NAME)
    assert not [x for x in head(hub.repositories[NAME]).values() if b"private" in x]
