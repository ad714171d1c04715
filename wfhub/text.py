"""Decoding text files as editors on any system save them."""

import codecs
import re

from wfhub.errors import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, name: str | None = None) -> str:
    """The text, with plain line ends.

    A legacy code page cannot be told from another, so Windows-1252 is assumed. Give the file's
    `name` if its words are kept, and that guess deserves a warning.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) / 4:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode(encoding or "cp1252", errors="replace")
        if name:
            warn(f"{name} is not UTF-8, so letters beyond ASCII may be misread. Save it as UTF-8.")
    # Marks also turn up inside files that were joined together.
    return re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")
