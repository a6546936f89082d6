"""Whether jmix's files on disk are still the code that this process runs.

Modules load on first use, so after an edit a process can run a mixture of old and new code that no
state of the files describes. The files are therefore noted when jmix is imported, and their content
names the running code only for as long as none of them has been touched.
"""

import contextlib
import functools
import hashlib
from pathlib import Path

_ROOT = Path(__file__).parent


def _stamps() -> dict[Path, tuple[int, int, int]]:
    stamps = {}
    for path in sorted(_ROOT.rglob("*.py")):
        with contextlib.suppress(OSError):
            found = path.stat()
            stamps[path] = (found.st_size, found.st_mtime_ns, found.st_ctime_ns)
    return stamps


_AT_IMPORT = _stamps()


@functools.cache
def _digest() -> str:
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in _AT_IMPORT)).hexdigest()


def source_digest() -> str | None:
    """A digest of all jmix's code, or None if a file has changed since jmix was imported."""
    try:
        digest = _digest()
    except OSError:
        return None
    return digest if _AT_IMPORT and _stamps() == _AT_IMPORT else None
