"""Compiled code on disk, shared by any number of processes. Losing it costs only time."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Callable
from pathlib import Path

_MOST_FILES = 3000


def cache_folder() -> Path | None:
    """JMIX_CACHE, or else the user's cache folder. An empty JMIX_CACHE turns caching off."""
    chosen = os.environ.get("JMIX_CACHE")
    if chosen is None:
        return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jmix"
    return Path(chosen) if chosen else None


def _path(key: str) -> Path | None:
    folder = cache_folder()
    return folder and folder / "kernels" / hashlib.sha256(key.encode()).hexdigest()


def recall(key: str) -> bytes | None:
    """What was kept under this key, if it is there and its checksum holds."""
    if path := _path(key):
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    return None


def keep(key: str, content: bytes) -> None:
    """Store something if that is possible. Its file appears by an atomic rename."""
    if path := _path(key):
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            aside = path.with_suffix(f".{uuid.uuid4().hex}")
            aside.write_bytes(hashlib.sha256(content).digest() + content)
            aside.replace(path)
            if len(files := list(path.parent.iterdir())) > _MOST_FILES:
                for old in sorted(files, key=os.path.getmtime)[: _MOST_FILES // 2]:
                    old.unlink()


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, which is called only if nothing was kept under this key."""
    if (content := recall(key)) is None:
        keep(key, content := make())
    return content
