"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A hidden temporary path beside ``path``, which takes its place once it is safely on disk.

    On any failure the temporary file is removed and ``path`` stays as it was. Only a hard kill
    leaves one behind, named ``.NAME.<unique>.tmp``.
    """
    path = Path(path)
    # The name is shortened so that one near the file system's limit still leaves room.
    name = os.fsencode(path.name)[:200].decode(errors="ignore")
    temporary = path.with_name(f".{name}.{secrets.token_hex(6)}.tmp")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    # The rename is durable only once the folder is; Windows and some shares cannot sync one.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
