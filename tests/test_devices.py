import functools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import first_calls
import jax
import numpy as np
import pytest
from helpers import TINY, resolved, solved
from jax.sharding import Mesh
from one_update import WALKERS, update_call, weight_change

import wfhub
from wfhub.runtime.cluster import cluster_arguments
from wfhub.runtime.devices import AXIS, Devices
from wfhub.training.compiling import TRAINING, calls
from wfhub.training.trainer import Trainer
from wfhub.training.update import OPTIMIZERS

SMALL_RUN = ["train", "--molecule", "H2", "--eval-samples", "5000", "--out", "run", "--json"]
SMALL_RUN += [word for key, x in TINY.items() for word in ("--set", f"ansatz.{key}={x}")]


@functools.cache
def on_one_device(optimizer):
    return weight_change(Devices(Mesh(np.array(jax.devices()[:1]), (AXIS,))), optimizer)


def assert_same_to_rounding(actual, expected):
    assert np.linalg.norm(expected) > 1e-3
    assert np.linalg.norm(actual - expected) < 2e-3 * np.linalg.norm(expected)


def two_processes(*command, slurm=False):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for index in "01":
        names = {"WFHUB_PROCESSES": "2", "WFHUB_PROCESS_ID": index}
        if slurm:
            names = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "127.0.0.1"}
            names |= {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2"}
            names |= {"SLURM_PROCID": index, "SLURM_LOCALID": index}
        names |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
        environment = os.environ | names | {"JAX_NUM_CPU_DEVICES": "1"}
        yield subprocess.Popen(
            [sys.executable, *command], env=environment, stdout=subprocess.PIPE, text=True
        )


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_two_devices_make_the_update_of_one(unoptimised, optimizer):
    two = Devices.for_walkers(WALKERS)
    assert two.mesh.size == 2
    assert_same_to_rounding(weight_change(two, optimizer), on_one_device(optimizer))


@pytest.mark.parametrize("optimizer", ["kfac", "gauss-newton", "spring"])
def test_no_update_makes_a_batched_call_of_lapack(unoptimised, optimizer):
    """Those can deadlock."""
    devices = Devices.for_walkers(WALKERS, group=4)
    kernel, given, _ = update_call(devices, optimizer, ("backflow", "embedding", "jastrow"))
    shapes = re.findall(r"@lapack_.*: \(tensor<([0-9x]+)xf32>", kernel.lower(*given).as_text())
    assert {shape.count("x") for shape in shapes} == {1}


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_group_across_devices_makes_the_update_of_one_device(unoptimised, optimizer):
    across, pooled = Devices.for_walkers(WALKERS, group=2), ("backflow", "embedding", "jastrow")
    assert across.mesh.devices.shape == (2, 1)
    alone = Devices(Mesh(across.mesh.devices[:1], across.mesh.axis_names), group=2)
    changes = [weight_change(devices, optimizer, pooled) for devices in (across, alone)]
    assert_same_to_rounding(*changes)
    # The geometries agree on all but their heads.
    assert 0.8 < np.mean(changes[0][0] == changes[0][1]) < 1


@pytest.mark.slow
def test_two_processes_make_the_update_of_one_device_and_share_a_run():
    script = Path(__file__).with_name("one_update.py")
    processes = list(two_processes(script, *SMALL_RUN, "--steps", "9999999", slurm=True))
    try:
        while not Path("run/history.csv").exists():
            assert all(process.poll() is None for process in processes)
            time.sleep(0.1)
        time.sleep(2)
        # A signal to either process stops both, after the same step.
        processes[1].send_signal(signal.SIGTERM)
        assert [process.wait(100) for process in processes] == [130, 130]
        for index in (0, 1):
            assert_same_to_rounding(np.load(f"change-{index}-of-2.npy"), on_one_device("kfac"))

        steps = len(wfhub.load_run("run").history["step"]) + 50
        resume = ["-m", "wfhub", "resume", "run", "--json", "--steps", str(steps)]
        processes = list(two_processes(*resume))
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    result = json.loads("".join(outputs))
    assert (result["steps"], result["device"]) == (steps, "cpu x 2")
    assert result["energy"] < result["casscf_energy"] - 0.01

    # So few walkers take one device.
    alone = wfhub.evaluate("run", walkers=16, eval_samples=5000).result
    assert alone["device"] == "cpu x 1"
    assert alone["energy"] == pytest.approx(result["energy"], abs=0.01)


def test_no_call_starts_jax_before_the_cores_and_processes_are_known():
    output = subprocess.check_output([sys.executable, first_calls.__file__], text=True)
    reading = ("load_base", "list_bases", "load_run")
    assert output.splitlines() == [
        f"{name} {'returned' if name in reading else 'set up'}" for name in first_calls.CALLS
    ]


def test_only_srun_or_our_own_variables_start_a_cluster(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert cluster_arguments() is None
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert cluster_arguments()["cluster_detection_method"] == "slurm"
    monkeypatch.setenv("WFHUB_PROCESSES", "1")
    assert cluster_arguments() is None
    monkeypatch.setenv("WFHUB_PROCESSES", "2")
    with pytest.raises(wfhub.InputError, match="WFHUB_PROCESS_ID"):
        cluster_arguments()


def test_no_shard_of_a_lone_electron_reads_an_empty_array():
    """JAX 0.11's compiler crashes on one."""
    settings = resolved(ansatz=TINY, walkers=64, optimizer={"name": "gauss-newton"})
    trainer = Trainer(settings, [solved("H")[2]], ())
    names = {*TRAINING, "forces", "energy", "sample", "spin_squared"}
    for kernel, arguments in calls(trainer, trainer.placed(trainer.start(dict)), 0, names).values():
        [shard] = re.findall("sdy.manual_computation.*", kernel.lower(*arguments).as_text())
        assert not re.search(r"[<x]0x", shard)
