"""Compiling for an A100 needs `.ci/cuda`. What an accelerator does otherwise is tried on CPUs."""

import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from helpers import QUICK, TINY, call, planned, solved, stored

import wfhub
from wfhub.runtime import compilation, gpus, process
from wfhub.runtime.chunks import chunk_size
from wfhub.runtime.compilation import compiler_options, known_options
from wfhub.runtime.devices import Devices, unused_card
from wfhub.runtime.fusion import long_product
from wfhub.runtime.target import Target, tracing_for
from wfhub.training import step, trainer
from wfhub.training.settings import Settings
from wfhub.training.update import OPTIMIZERS
from wfhub.workflows import doctor

ROOT = Path(__file__).parents[1]


def for_an_a100(*cases):
    assert (ROOT / ".cuda").exists(), "Run .ci/cuda first."
    return json.loads(
        subprocess.check_output(
            [sys.executable, "-m", "benchmarks.a100", json.dumps(cases)], cwd=ROOT
        )
    )


@pytest.mark.gpu
def test_every_kernel_compiles_for_an_a100_and_none_calls_the_host():
    small = {"ansatz": TINY, "walkers": 64}
    cases = [["H2", None, small, ["sample", "energy", "forces", "spin_squared"]]]
    cases += [["H2", None, small | {"optimizer.name": name}, ["update"]] for name in OPTIMIZERS]
    cases += [
        ["H2", None, small | {"optimizer.name": "gauss-newton"}, ["measure", "values", "overlap"]]
    ]
    cases += [["Mg", None, small, ["energy"]]]
    rows = [row for case in for_an_a100(*cases) for row in case]
    assert len(rows) == 4 + len(OPTIMIZERS) + 3 + 1
    assert all(row["fusions"] for row in rows)
    assert not [x for row in rows for x in row["calls"] if "callback" in x or "lapack" in x]


@pytest.mark.gpu
def test_h10s_local_energy_takes_few_kernels():
    [[row]] = for_an_a100(["H10", "h6-shared", {}, ["energy"]])
    assert 50 < row["fusions"] + len(row["calls"]) <= 160


@pytest.mark.parametrize("group", [1, 2])
def test_a_block_of_steps_reads_nothing_from_the_devices(group, monkeypatch):
    """Under a trace there are no values, so any transfer to the host would raise."""
    monkeypatch.setattr(Devices, "target", Target(False, 10**10))
    monkeypatch.setattr(compilation, "_GPU_OPTIONS", {})  # which only the outermost jit may have
    # These keep the kernels apart from those that other tests make for a CPU.
    monkeypatch.setattr(step, "batch_kernel", step.batch_kernel.__wrapped__)
    ansatz = TINY | {"width": 3}
    settings = Settings(ansatz=ansatz, walkers=64, batches=2, scheduler={"group": group})
    one = trainer.Trainer(settings, [solved("H2", determinants=1)[2]] * 2, ())
    state = one.start(dict)

    def block(shared, specific, walkers):
        sites = zip(state.sites, specific, walkers, strict=True)
        traced = tuple(site._replace(specific=x, walkers=y) for site, x, y in sites)
        return one.launched(state._replace(shared=shared, sites=traced), one.block)[1]

    own = [[getattr(site, name) for site in state.sites] for name in ("specific", "walkers")]
    readings = jax.eval_shape(block, state.shared, *own)
    assert [len(own) for own in readings] == [group] * 16


def test_blocks_change_no_result_and_a_callback_still_stops_at_its_step(monkeypatch):
    single = wfhub.finetune("h6-shared", "H2", steps=21, **QUICK)
    monkeypatch.setattr(trainer.Trainer, "block", 8)
    blocked = wfhub.resume(wfhub.finetune("h6-shared", "H2", steps=11, **QUICK), steps=21)
    np.testing.assert_equal(stored(blocked), stored(single))
    assert (np.diff(blocked.history["seconds"]) > 0).all()
    stopped = wfhub.finetune("h6-shared", "H2", callback=lambda row: row["step"] == 3, **QUICK)
    assert stopped.result["steps"] == 3


def test_chunks_and_walkers_follow_the_devices_memory():
    def sizes(is_cpu, gigabytes, **asked):
        with tracing_for(Target(is_cpu, gigabytes * 10**9)):
            settings = planned("train", None, [wfhub.Molecule.load("ethene")], asked).settings
            return chunk_size(10**7, 16), settings.walkers

    assert [sizes(True, 0), sizes(False, 3), sizes(False, 60)] == [
        (16, 256),
        (64, 256),
        (2048, 2048),
    ]
    assert sizes(False, 60, walkers=100)[1] == 100


def test_options_that_xla_does_not_know_are_dropped():
    options = (("xla_cpu_of_another_version", True), ("xla_backend_optimization_level", 1))
    assert known_options(options) == dict(options[1:])


def test_a_card_that_jax_does_not_see_draws_a_warning(monkeypatch):
    for slot, (vendor, kind) in enumerate([("10de", "030200"), ("10de", "040300"), ("1002", "03")]):
        folder = Path(f"sys/bus/pci/devices/{slot}")
        folder.mkdir(parents=True)
        (folder / "vendor").write_text(f"0x{vendor}\n")
        (folder / "class").write_text(f"0x{kind}\n")
    assert gpus.nvidia_cards(Path()) == 1
    monkeypatch.setattr(gpus, "nvidia_cards", lambda: 1)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with pytest.raises(wfhub.WfhubWarning, match="NVIDIA card that JAX does not see"):
        wfhub.train("H2")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert unused_card() is None


@pytest.mark.skipif(sys.platform != "linux", reason="only glibc is tuned")
@pytest.mark.parametrize(("cards", "plugins"), [(0, ["cuda"]), (1, []), (1, ["cuda"])])
def test_the_allocator_is_left_alone_only_for_a_card_that_jax_can_use(cards, plugins, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    monkeypatch.setattr(gpus, "nvidia_cards", lambda: cards)
    monkeypatch.setattr(gpus.metadata, "entry_points", lambda group: plugins)
    with mock.patch.object(process.ctypes, "CDLL") as library:
        process.tune_process.__wrapped__()
    assert library().mallopt.called != bool(cards and plugins)


@pytest.mark.parametrize("is_cpu", [True, False])
def test_a_long_product_is_the_same_on_each_kind_of_device(is_cpu):
    a, b = (np.random.default_rng(size).normal(size=(size, 5, 7)) for size in (2, 3))
    with tracing_for(Target(is_cpu, 0)):
        found = long_product("mrw,nrw->mn", a, b, split="r")
    np.testing.assert_allclose(found, a.reshape(2, -1) @ b.reshape(3, -1).T, atol=1e-5)


def test_a_card_compiles_without_autotuning():
    with tracing_for(Target(False, 0)):
        assert compiler_options()["xla_gpu_autotune_level"] == 0


def test_the_doctor_passes_a_sound_machine_and_names_a_faulty_device(monkeypatch):
    monkeypatch.setattr(doctor, "_SECONDS", 0.05)
    report = json.loads(call("doctor", "--json").stdout)
    assert (report["ok"], report["versions"]["jax"]) == (True, jax.__version__)
    assert [0 < device["local_energy_error"] < 1e-5 for device in report["devices"]] == [True] * 2
    assert report["samples_per_second"] > 0

    spread = Devices.spread

    def second_is_off(*given):
        return lambda *x: spread(*given)(*x) * np.repeat([1, 1.001], 16)

    monkeypatch.setattr(Devices, "spread", second_is_off)
    done = call("doctor")
    assert (done.exit_code, "Device 0 disagrees" in done.stdout) == (1, False)
    assert "Device 1 disagrees" in done.stdout
