"""Parsed files, kept from one arc of a campaign to the next. A daily file serves three arcs."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from jaxpbd.errors import collect_warnings, warn

Parsed = TypeVar("Parsed")


@dataclass
class _Kept(threading.local):
    """Results with their warnings, by reader and file."""

    earlier: dict[Hashable, tuple[Any, list[str]]] = field(default_factory=dict)
    present: dict[Hashable, tuple[Any, list[str]]] | None = None


_kept = _Kept()


@contextmanager
def keeping_files() -> Iterator[None]:
    """What this thread reads within the block is kept until the end of its next such block."""
    _kept.present = {}
    try:
        yield
    finally:
        _kept.earlier, _kept.present = _kept.present, None


def file_identity(path: Path) -> str:
    """Changes whenever the file does. The status time catches tools that restore the modification time."""
    status = path.stat()
    return f"{path.absolute()}|{status.st_size}|{status.st_mtime_ns}|{status.st_ctime_ns}"


def kept(
    reader: Callable[[Path], Parsed], worth: Callable[[Parsed], bool] = lambda _: True
) -> Callable[[Path], Parsed]:
    """`reader`, whose results no caller may change. Only those that are `worth` their memory are kept."""

    @functools.wraps(reader)
    def read(path: Path) -> Parsed:
        if _kept.present is None or not path.is_file():
            return reader(path)
        key = (reader, file_identity(path))
        found = _kept.present.get(key) or _kept.earlier.get(key)
        if found is None:
            with collect_warnings() as warnings:
                found = reader(path), warnings
        if worth(found[0]):
            _kept.present[key] = found
        for message in found[1]:
            warn(message)
        return found[0]

    return read
