"""Results of compilation, kept on disk.

A file gets its name by a rename, so processes that start together need no lock and never see half
of one. It ends in the hash of its content, because a damaged library could crash Python.
"""

import contextlib
import hashlib
import os
import pathlib
import pickle
from collections.abc import Callable
from typing import Any

_remembered: dict[pathlib.Path, Any] = {}


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def path_of(identity: Any, suffix: str) -> pathlib.Path:
    """The file for the result that depends on nothing but `repr(identity)`."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = _digest(repr(identity).encode()).hex()[:32]
    return pathlib.Path(root, "basix_hdiv_hier", f"{name}.{suffix}")


def read(path: pathlib.Path) -> bytes | None:
    """A file's content, if it is there and whole."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if _digest(content[:-32]) == content[-32:]:
            return content[:-32]
    return None


def write(path: pathlib.Path, content: bytes) -> bool:
    """Keep a file, and say whether that worked. The cache may be read-only or full."""
    partial = path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content + _digest(content))
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        return False
    return True


def remembered(identity: Any, compute: Callable[[], Any]) -> Any:
    """The result of `compute`, which this process or an earlier one may have found already."""
    path = path_of(identity, "pickle")
    if path not in _remembered:
        content = read(path)
        _remembered[path] = compute() if content is None else pickle.loads(content)
        if content is None:
            write(path, pickle.dumps(_remembered[path]))
    return _remembered[path]
