"""Limits on the Hub's client, which by itself waits for ever and believes any answer."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from huggingface_hub import constants
from huggingface_hub.utils import get_session

from wfhub.errors import WfhubError

# A commit is answered only once the Hub has processed it.
_WRITING_FACTOR = 6
_LONGEST_PAUSE = 10  # seconds
# Users of mirrors set timeouts of years, and the client overflows above 24 days.
_LONGEST_TIMEOUT = 24 * 3600


class Unreachable(WfhubError):
    """The Hub gave no usable answer, so a cached copy may stand in."""


class RateLimited(Unreachable):
    def __init__(self, wait: str = "a few minutes") -> None:
        super().__init__(
            f"The Hub's rate limit is reached. Wait {wait}, or log in with `hf auth login`."
        )


class NotTheHub(Unreachable):
    def __init__(self) -> None:
        super().__init__("The answer is not the Hub's. Check HF_ENDPOINT, and any proxy or login.")


@contextlib.contextmanager
def limited_patience() -> Iterator[None]:
    hooks = get_session().event_hooks
    hooks["request"].append(_set_timeout)
    hooks["response"].append(_screen)
    try:
        yield
    finally:
        hooks["request"].remove(_set_timeout)
        hooks["response"].remove(_screen)


def _set_timeout(request: Any) -> None:
    seconds = constants.HF_HUB_DOWNLOAD_TIMEOUT
    seconds *= 1 if request.method in ("GET", "HEAD") else _WRITING_FACTOR
    given = request.extensions.get("timeout", {})
    phases = ("connect", "read", "write", "pool")
    request.extensions["timeout"] = {
        phase: min(given.get(phase) or seconds, _LONGEST_TIMEOUT) for phase in phases
    }


def _screen(response: Any) -> None:
    status, headers = response.status_code, response.headers
    # The client would sleep for as long as these say, five times over.
    reset = re.findall(r"\bt=([0-9]+)", headers.get("ratelimit", "")) * (status == 429)
    pause = max(map(int, reset + re.findall("^[0-9]+$", headers.get("retry-after", ""))), default=0)
    if status == 429 and pause > _LONGEST_PAUSE:
        raise RateLimited(f"{pause} seconds")
    if pause > _LONGEST_PAUSE:
        del headers["retry-after"]
    is_page = headers.get("content-type", "").startswith("text/html")
    is_explained = "x-error-code" in headers or "x-error-message" in headers
    if is_page and not is_explained and status < 500 and status // 100 != 3 and status != 429:
        raise NotTheHub
