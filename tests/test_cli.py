import io
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import call
from rich.console import Console

import wfhub
from wfhub.cli.reporting import LiveBar


def test_help_imports_neither_jax_nor_pyscf():
    command = [sys.executable, "-X", "importtime", "-m", "wfhub", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {
        line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()
    }
    assert "click" in imported
    assert not imported & {"jax", "jaxlib", "pyscf"}
    assert "finetune" in done.stdout
    assert "..." not in done.stdout.partition("Commands:")[2]


def test_finetune_narrates_and_prints_only_json():
    done = call(
        "finetune",
        "--base",
        "h6-shared",
        "--molecule",
        "h2",
        "--steps",
        "5",
        "--eval-samples",
        "3000",
        "--json",
    )
    result = json.loads(done.stdout)
    assert result == json.loads(Path(result["run"], "result.json").read_text())
    assert result.keys() >= {
        "energy",
        "energy_error",
        "local_energy_std",
        "casscf_energy",
        "seconds",
    }
    assert (result["steps"], result["training_samples"], result["eval_samples"]) == (5, 1280, 3072)
    for stage in ("CASSCF", "Compiling for cpu", "Sampling", "Training", "Evaluating"):
        assert stage in done.stderr

    summary = call("evaluate", result["run"]).stdout
    for text in ("+/-", "CASSCF", "Pachucki", "<S^2>", "Dipole"):
        assert text in summary


def test_sigterm_saves_the_run(h2_run):  # the fixture fills the compilation cache
    script = "from wfhub.cli import main, reporting as r; r._SECONDS_BETWEEN_LINES = 1; main.main()"
    arguments = ["train", "--molecule", "H2", "--steps", "9999999", "--out", "cut"]
    command = [sys.executable, "-c", script, *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        for line in process.stderr:
            if "left  E =" in line:
                process.send_signal(signal.SIGTERM)
    assert process.returncode == 130
    assert len(wfhub.load_run("cut").history["step"]) > 0


def test_molecule_reads_what_cannot_be_calculated():
    result = json.loads(call("molecule", "Fe 0 0 0; Cl 0 0 2.1", "--charge", "1", "--json").stdout)
    assert (result["symbols"], result["charge"], result["spin"], result["frames"]) == (
        ["Fe", "Cl"],
        1,
        0,
        1,
    )
    assert result["nuclear_repulsion"] == pytest.approx(26 * 17 * 0.529177210903 / 2.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --molecule watr", "Did you mean 'water'"),
        ("train --molecule OH--", "not a known molecule"),
        ("train --molecule K", "H to Ar"),
        ("train --molecule H40", "40 electrons"),
        ("train --molecule H2:r=1:2:0.5", "3 geometries"),
        ("train --molecule H2:r=0.01", "overlap"),
        ("train --molecule H2:r=1000", "spans"),
        ("train --molecule H2 --spin 1", "impossible"),
        ("train --molecule H2 --charge 2", "no electrons"),
        ("train --molecule H --charge -3", "cannot bind"),
        ("train --molecule missing.xyz", "no file"),
        ("train --molecule H2 --steps -1", "steps"),
        ("train --molecule H2 --walkers 0", "walkers"),
        ("train --molecule H2 --minutes nan", "minutes"),
        ("train --molecule H2 --seed -1", "seed"),
        ("train --molecule H2 --optimizer sgd", "kfac"),
        ("train --molecule H2 --preset big", "paper"),
        ("train --molecule H2 --set optimizer.dampng=1", "Did you mean 'optimizer.damping'"),
        ("train --molecule H2 --set damping=1", "Did you mean 'optimizer.damping'"),
        ("train --molecule H2 --set steps=true", "true and false"),
        ("train --molecule H2 --set steps", "section.key=value"),
        ("train --molecule H2 --config missing.toml", "Cannot read"),
        ("train --molecule H30 --walkers 9000000", "GB of memory"),
        ("finetune --molecule H2 --base h6-shard", "Did you mean 'h6-shared'"),
        ("finetune --molecule H2 --base h6-shared --set ansatz.width=8", "fixes"),
        ("finetune --molecule H2 --base h6-shared --set freeze=jastro", "Did you mean 'jastrow'"),
        ("train --molecule H2 --set sharing=heads", "'heads' cannot be used"),
        ("train --molecule H2 --set sharing=50", "none, 75, 95, all"),
        ("train --molecule H2 --set freeze=embedding,backflow,jastrow,heads", "nothing to train"),
        ("train --molecule H2 --set batches=3", "equal batches"),
        ("train --molecule H2 --set scheduler.group=2", "as many geometries"),
        ("train --molecule H2 --set force_estimator=best", "warp"),
        ("compare --base h6-shared --molecule H2 --seeds 0", "seeds"),
        ("compare --base h6-shared --molecule H2 --steps 0", "at least one"),
        ("scan --base h6-shared --molecule H2:r=2:1:0.1", "range"),
        ("relax --base h6-shared --molecule H", "single atom"),
        ("relax --base h6-shared --molecule H2 --tolerance -1", "tolerance"),
        ("publish h6-shared name-only", "owner/name"),
        ("publish h6-shared me/base --tag ../x", "branch, tag or commit"),
        ("show me/base@../../x", "branch, tag or commit"),
        ("pretrain h6", "bundled recipe"),
        ("evaluate nowhere", "not a run"),
        ("resume nowhere", "not a run"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments, message):
    done = call(*arguments.split())
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(Path().iterdir())


def test_the_live_bar_shows_energy_and_time_left():
    console = Console(file=io.StringIO(), force_terminal=True, force_interactive=True, _environ={})
    bar = LiveBar(console)
    bar.stage("Training", 10)
    for done in (1, 2, 10):
        bar.advance(done, -1.17)
    bar.close()
    for text in ("Training", "E = -1.1700 Ha", " left"):
        assert text in console.file.getvalue()
