"""The bases and recipes that come with the package."""

from pathlib import Path


def bundled_folder(name: str) -> Path:
    """A wheel holds the folder inside the package; a checkout holds it beside."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name
