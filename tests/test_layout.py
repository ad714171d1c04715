import re
from pathlib import Path

import wfhub

LAYERS = [
    "molecules",
    "orbitals",
    "ansatz",
    "runtime",
    "vmc",
    "training",
    "hub",
    "runs",
    "reports",
    "workflows",
    "cli",
]


def test_imports_point_one_way():
    for rank, layer in enumerate(LAYERS):
        sources = [
            path.read_text("utf-8") for path in Path(wfhub.__file__).parent.glob(f"{layer}/*.py")
        ]
        imported = set(re.findall(r"(?:from|import) wfhub\.(\w+)", "".join(sources)))
        assert layer in imported
        assert not imported & set(LAYERS[rank + 1 :])


def test_every_public_name_resolves():
    assert [getattr(wfhub, name).__name__ for name in wfhub.__all__] == wfhub.__all__
