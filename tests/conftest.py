import gc
import os
import socket
import time

import jax
import pytest
from filelock import FileLock
from hub_server import TOKEN, Hub
from huggingface_hub import constants
from hypothesis import settings

import wfhub
from wfhub.runtime import compilation, mappings

# Most of the tests' time is compiling, and half of that would be unrolling loops.
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
# Two devices on any machine, so that sharding is always under test.
jax.config.update("jax_num_cpu_devices", 2)
# Tracing makes millions of objects. Their source lines and their collection only cost time.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def common_folder(tmp_path_factory):
    """The same for all workers, so that they need not repeat each other's work."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def private_cache(common_folder):
    os.environ["WFHUB_CACHE"] = str(common_folder / "cache")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Many tests compile outside a run, where nothing else would make room."""
    mappings.make_room(1)


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_real_hub(tmp_path_factory, monkeypatch):
    """No test sees the user's token or cache, and only the `hub` fixture goes online."""
    home = tmp_path_factory.getbasetemp() / "no-hub"
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(home))
    monkeypatch.setattr(constants, "HF_TOKEN_PATH", str(home / "token"))
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    for name in ("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def hub(monkeypatch, tmp_path):
    server = Hub()
    changes = {"ENDPOINT": server.url, "HF_HUB_CACHE": str(tmp_path / "hub-cache")}
    changes["HUGGINGFACE_CO_URL_TEMPLATE"] = server.url + "/{repo_id}/resolve/{revision}/{filename}"
    for name, value in (changes | {"HF_HUB_OFFLINE": False, "HF_HUB_DISABLE_XET": True}).items():
        monkeypatch.setattr(constants, name, value)
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    connect = socket.create_connection

    def stand_in_only(address, *rest, **options):
        assert address == server.server_address
        return connect(address, *rest, **options)

    monkeypatch.setattr(socket, "create_connection", stand_in_only)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)  # between the client's retries
    yield server
    server.stop()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def unoptimised(monkeypatch):
    """Half the compiling for slower kernels. Those are kept, so it is for `TINY` networks alone."""
    monkeypatch.setitem(compilation._CPU_OPTIONS, "xla_backend_optimization_level", 0)


@pytest.fixture(scope="session")
def h2_run(private_cache, common_folder):
    """Tests that change a run must copy it first."""
    path = common_folder / "h2-run"
    with FileLock(common_folder / "h2-run.lock"):
        if path.exists():
            return wfhub.load_run(path)
        return wfhub.train("H2", steps=500, eval_samples=100_000, out=path)
