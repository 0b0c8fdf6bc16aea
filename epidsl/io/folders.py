"""Where epidsl keeps what it can make again."""

import os
from contextlib import suppress
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """It is made private to the user, as what it holds is run. It may turn out not to exist or not to be writable."""
    folder = Path(os.environ.get("EPIDSL_CACHE") or platformdirs.user_cache_path("epidsl")).absolute()
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder
