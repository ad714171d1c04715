"""The user's cache folder. Nothing in it is needed: losing it only costs time."""

import os
from pathlib import Path

import platformdirs


def cache_folder(name: str) -> Path | None:
    """A writable subfolder of the cache, or None if there can be none."""
    folder = Path(os.environ.get("WFHUB_CACHE") or platformdirs.user_cache_dir("wfhub")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
