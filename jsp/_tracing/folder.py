"""The private folder that holds compiled programs. A disk fault raises no error."""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
from pathlib import Path

MOST_BYTES = 2**29  # The folder then holds a few hundred programs.
_SUFFIX = ".program"
# Nothing else in the folder is ever removed, since the user chooses the folder.
_OUR_FILES = re.compile(rf"[0-9a-f]{{64}}(\..+\.partial|\{_SUFFIX})")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def is_enabled() -> bool:
    setting = os.environ.get("JSP_CACHE", "1").strip().lower()
    return setting not in ("0", "false", "no", "off") and _location() is not None


def clear_cache() -> None:
    """Delete the compiled programs that jsp keeps on disk.

    They lie in `JSP_CACHE_DIR`, or else in the user's cache folder. Other files there
    are left alone. Programs that this process has loaded stay in its memory until
    `jax.clear_caches()`.

    Raises:
        OSError: If a stored program cannot be deleted.

    Examples:
        >>> import os, tempfile, unittest.mock
        >>> import jsp
        >>> with tempfile.TemporaryDirectory() as elsewhere:
        ...     with unittest.mock.patch.dict(os.environ, JSP_CACHE_DIR=elsewhere):
        ...         jsp.clear_cache()
    """
    for file in _files(_location()):
        file.unlink(missing_ok=True)


def read(name: str) -> bytes | None:
    """The content stored as `name`, if it is whole and only this user can write it."""
    if (folder := _location()) is None:
        return None
    file = folder / f"{name}{_SUFFIX}"
    try:
        if not (_is_private(folder.stat()) and file.is_file()):
            return None
        with file.open("rb") as opened:
            if not _is_private(os.fstat(opened.fileno())):
                return None
            checksum, content = opened.read(_CHECKSUM_BYTES), opened.read()
    except OSError:
        return None
    if checksum != _checksum(name, content):
        return None
    with contextlib.suppress(OSError):
        file.touch()  # `_trim` removes the files with the oldest times first.
    return content


def write(name: str, content: bytes) -> None:
    """Store `content` in one step, so that no reader ever sees a part of it."""
    if (folder := _location()) is None:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()) or len(content) > MOST_BYTES:
            return
        handle, partial = tempfile.mkstemp(".partial", f"{name}.", folder)
        try:
            with os.fdopen(handle, "wb") as opened:
                opened.write(_checksum(name, content) + content)
            os.replace(partial, folder / f"{name}{_SUFFIX}")
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(folder)


def _location() -> Path | None:
    """The folder's path, or None if it needs a home directory and the user has none."""
    try:
        if chosen := os.environ.get("JSP_CACHE_DIR"):
            return Path(chosen).expanduser()
        import platformdirs  # Imported here, so that `import jsp` does not wait for it.

        return platformdirs.user_cache_path("jsp", appauthor=False).expanduser()
    except RuntimeError:
        return None


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not shared


def _files(folder: Path | None) -> list[Path]:
    if folder is None or not folder.is_dir():
        return []
    return [file for file in folder.iterdir() if _OUR_FILES.fullmatch(file.name)]


def _trim(folder: Path) -> None:
    entries = []
    for file in _files(folder):
        with contextlib.suppress(OSError):  # Another process may have removed it.
            status = file.stat()
            entries.append((status.st_mtime_ns, status.st_size, file))
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            file.unlink(missing_ok=True)
