"""Writing a pickle so that a failure spoils nothing."""

import os
import pickle
import shutil
from pathlib import Path
from typing import Any
from uuid import uuid4

from statsmodels.iolib.openfile import get_file_obj


def write_whole(value: Any, destination: Any) -> None:
    """To an open file, or to a path, which is replaced in one step."""
    content = pickle.dumps(value, protocol=4)
    if not isinstance(destination, str | os.PathLike):
        destination.write(content)
        return
    path = Path(destination).resolve()
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    # With the same ending, which decides on compression.
    draft = path.with_name(f".{uuid4().hex[:8]}.{path.name}")
    try:
        with get_file_obj(str(draft), "wb") as file:
            file.write(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        error.filename = str(destination)
        raise
    finally:
        draft.unlink(missing_ok=True)
