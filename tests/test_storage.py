import hashlib
import json
import os
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import wfhub
from wfhub.files import load_arrays, pack_arrays, save_arrays, unpack_arrays, write_atomically
from wfhub.hub.base import contents, write_base
from wfhub.runtime.compilation import persistent_cache


@pytest.fixture
def copy():
    return Path(shutil.copytree(wfhub.load_base("h6-shared").path, "copy"))


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 99}, "upgrade wfhub"),
        ({"format_version": True}, "not a wfhub base"),
        ({"elements": ["../x"]}, "elements"),
        ({"parts": ["embedding", "backflow", "jastrow", "heads"]}, "not a shared part"),
        ({"weights_sha256": "0"}, "SHA-256"),
        ({"ansatz": {"width": 33}}, "do not fit"),
        ({"parts": ["embedding", "backflow"]}, "do not fit"),
        ({"parts": ["embedding", "backflow", "jastrow", "nonsense"]}, "nonsense"),
        ({"ansatz": {"width": 10**9}}, "ansatz.width"),
    ],
)
def test_a_base_with_a_wrong_config_is_refused(copy, changes, message):
    edit_config(copy, **changes)
    with pytest.raises(wfhub.InputError, match=message):
        wfhub.load_base(copy)


def test_a_base_with_non_finite_weights_is_refused(copy):
    arrays = unpack_arrays((copy / "model.safetensors").read_bytes())
    content = pack_arrays({name: array * np.nan for name, array in arrays.items()})
    (copy / "model.safetensors").write_bytes(content)
    edit_config(copy, weights_sha256=hashlib.sha256(content).hexdigest())
    with pytest.raises(wfhub.InputError, match="not finite"):
        wfhub.load_base(copy)


def test_a_name_that_is_also_a_folder_is_refused(copy):
    copy.rename("h6-shared")
    with pytest.raises(wfhub.InputError, match="both"):
        wfhub.load_base("h6-shared")
    assert wfhub.load_base("./h6-shared").elements == ("H",)


def test_arrays_survive_in_any_memory_order():
    array = np.arange(24.0).reshape(2, 3, 4)
    arrays = {"fortran": np.asfortranarray(array), "transposed": array.T, "strided": array[:, ::2]}
    save_arrays(Path("arrays"), arrays)
    np.testing.assert_equal(load_arrays(Path("arrays")), arrays)


def test_a_base_survives_in_any_memory_order():
    config, weights = contents(wfhub.load_base("h6-shared"))
    facts = config.model_dump(exclude={"parts", "weights_sha256"})
    for reorder in (np.asfortranarray, lambda x: x.T.copy().T, lambda x: x[::-1].copy()[::-1]):
        write_base(Path("base"), jax.tree.map(reorder, weights), **facts)
        np.testing.assert_equal(contents(wfhub.load_base("./base"))[1], weights)


def test_a_failed_write_keeps_the_old_content(monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    write_atomically(Path("file"), "old")
    usual = os.fsync
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(Path("file"), "new")
    assert Path("file").read_text() == "old"
    monkeypatch.setattr(os, "fsync", usual)
    write_atomically(Path("file"), "new")
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("file", "new")]


def test_a_damaged_compilation_cache_heals(monkeypatch):
    monkeypatch.setenv("WFHUB_CACHE", os.path.abspath("cache"))

    def compile_and_run():
        def tripled(x):
            return 3 * x

        with warnings.catch_warnings(action="error"), persistent_cache():
            return jax.jit(tripled)(np.float32(2))

    threshold = "jax_persistent_cache_min_compile_time_secs"
    usual = jax.config.values[threshold]
    jax.config.update(threshold, 0)
    try:
        compile_and_run()
        [entry] = Path("cache/xla").glob("jit_tripled-*")
        entry.write_bytes(b"junk")
        assert compile_and_run() == 6
        assert not entry.exists()
        monkeypatch.setenv("WFHUB_CACHE", os.devnull)
        assert compile_and_run() == 6
    finally:
        jax.config.update(threshold, usual)
    assert jax.config.values["jax_compilation_cache_dir"] is None
