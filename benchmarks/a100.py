"""Compiles a run's kernels for an A100, without one. Nothing is run or timed on a GPU.

It needs the CUDA compiler that `.ci/cuda` downloads into `.cuda/`. Its argument is a JSON list
of cases, each [molecule, base, settings, kernels].
"""

import json
import os
import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# JAX looks for its plugins as it is imported.
sys.path.append(str(Path(__file__).resolve().parents[1] / ".cuda"))
os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "TF_CPP_MIN_LOG_LEVEL": "2"}

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.bare import planned
from wfhub.calculation.baselines import solve_all
from wfhub.runtime.devices import AXIS, EVERYWHERE, Devices
from wfhub.runtime.target import Target, tracing_for
from wfhub.training.compiling import calls
from wfhub.training.trainer import Trainer

# NVIDIA's published figures, as XLA's GpuTargetConfigProto.
A100 = """
platform_name: "CUDA" device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555000000000 device_memory_size: 42949672960
}
"""
# JAX takes three quarters of a card. This one is given 16 GB, the least that we plan for.
CARD = Target(is_cpu=False, memory=12 * 10**9)


@dataclass(frozen=True)
class Absent(Devices):
    """Devices that can be compiled for, and hold nothing."""

    @property
    def target(self) -> Target:
        return CARD

    def put(self, tree: Any, spec: PartitionSpec = EVERYWHERE) -> Any:
        sharding = NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree
        )


def compiled(
    molecule: str, base: str | None, asked: dict[str, Any], names: list[str]
) -> list[dict[str, Any]]:
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    card = Absent(Mesh(np.array(topology.devices), (AXIS,)))
    with tracing_for(CARD):
        manifest = planned(molecule, base, asked).manifest
    settings = manifest.settings
    system = solve_all(manifest.geometries, settings, None, tolerant=False)[0].system
    trainer = Trainer(settings, [system], (), lambda *_: card)
    state, rows = trainer.placed(Trainer(settings, [system], ()).start(dict)), []
    for name, (kernel, arguments) in calls(trainer, state, 0, names).items():
        began = time.process_time()
        result = kernel.lower(*arguments).compile()
        text, memory = result.as_text(), result.memory_analysis()
        rows.append(
            {
                "kernel": name,
                "fusions": len(re.findall(r" fusion\(", text)),
                "calls": re.findall(r'custom_call_target="(.*?)"', text),
                "scratch": memory.temp_size_in_bytes,
                "held": memory.argument_size_in_bytes + memory.output_size_in_bytes,
                "seconds": time.process_time() - began,
            }
        )
    return rows


if __name__ == "__main__":
    print(json.dumps([compiled(*case) for case in json.loads(sys.argv[1])]))
