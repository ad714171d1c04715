"""Xet is the client's default route for weights. When it fails, plain HTTP often still works."""

import re
import traceback
from collections.abc import Callable

from huggingface_hub import constants

from wfhub.errors import WfhubError
from wfhub.hub.failures import explained
from wfhub.progress import listener


def transferred[Result](transfer: Callable[[], Result], name: str, kind: str) -> Result:
    """`kind` is "download" or "upload". Failures come out `explained`."""
    with explained(name, kind):
        try:
            return transfer()
        except Exception as error:
            # Xet raises built-in errors, so only their origin tells them from others.
            frames = traceback.extract_tb(error.__traceback__)
            if not any(frame.name in ("xet_get", "_upload_xet_files") for frame in frames):
                raise
            # The rest of its message is a signed address.
            status = re.search(r"\b[45]\d\d [A-Z][A-Za-z ]{1,30}", str(error))
            cause = f"The Hub's Xet storage failed ({status[0] if status else 'no answer'})"

    listener().note(f"{cause}, so the {kind} is tried over plain HTTP")
    usual, constants.HF_HUB_DISABLE_XET = constants.HF_HUB_DISABLE_XET, True
    try:
        with explained(name, kind):
            return transfer()
    except WfhubError as error:
        error.args = (f"{cause}, and so did plain HTTP. {error}",)
        raise
    finally:
        constants.HF_HUB_DISABLE_XET = usual
