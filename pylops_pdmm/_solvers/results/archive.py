"""A tree of plain values as an HDF5 file, which is replaced whole or not at all.

A dictionary is a group, which lists its members. None is left out, text is UTF-8 of a fixed
length, and all else is an array. Each dataset has a checksum, and HDF5 has its own for the
structure. So a damaged file is never read as another.

The file is built in memory, written beside its place, and renamed. HDF5 itself thus never meets a
full disk, from which it does not recover.
"""

import io
import os
import re
import shutil
import threading
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._engine.machine.memory import memory_limit

#: The oldest layout that has checksums, and the newest that any HDF5 from 1.10 on can read.
_LAYOUTS = "v110", "v110"
#: A file may have been repacked, but deflate compresses nothing by more than this factor.
_MOST_PACKING = 1100


class Labelled(NamedTuple):
    """A value, and attributes to store with it."""

    value: Any
    attributes: Mapping[str, Any]


def _checksum(array: np.ndarray[Any, Any]) -> int:
    little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return zlib.crc32(little.reshape(-1).view(np.uint8).data)


def _is_none(value: Any) -> bool:
    return (value.value if isinstance(value, Labelled) else value) is None


def _store(parent: Any, name: str, value: Any) -> None:
    import h5py

    value, attributes = value if isinstance(value, Labelled) else (value, {})
    if isinstance(value, Mapping):
        node = parent.require_group(name)
        members = {key: member for key, member in value.items() if not _is_none(member)}
        node.attrs.update(members=len(members), NX_class="NXcollection")
        for key, member in members.items():
            _store(node, key, member)
    else:
        if isinstance(value, str):
            text = value.encode()
            value = np.array(text, h5py.string_dtype("utf-8", max(len(text), 1)))
        node = parent.create_dataset(name, data=value)
        node.attrs.update(units="", crc32=_checksum(np.asarray(value)))
    node.attrs.update(attributes)


def write_tree(path: Path, tree: Labelled) -> None:
    """Make ``tree`` the file at ``path``."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=_LAYOUTS) as file:
        _store(file, "/", tree)
    replace_with(path, buffer.getbuffer())


def _is_of_the_tree(node: Any) -> bool:
    """Users may add notes of their own to a file."""
    return "members" in node.attrs or "crc32" in node.attrs or getattr(node, "shape", ()) is None


def read_tree(node: Any) -> Any:
    """The values below an open group. Raises if any is not as it was written."""
    import h5py

    if isinstance(node, h5py.Group):
        linked = (name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink))
        own = [name for name in linked if _is_of_the_tree(node[name])]
        if len(own) < node.attrs["members"]:
            raise ValueError(f"{node.name} has lost a member")
        return {name: read_tree(node[name]) for name in own}
    if node.shape is None:  # Format version 1 wrote None in this way.
        return None
    # HDF5 would fill in whatever a dataset declares and does not hold.
    if node.nbytes > min(_MOST_PACKING * node.id.get_storage_size(), memory_limit()):
        raise ValueError(f"{node.name} declares the shape {node.shape}, far more than it holds")
    array = np.asarray(node[()], node.dtype)
    if _checksum(array) != node.attrs["crc32"]:
        raise ValueError(f"{node.name} fails its checksum")
    if array.dtype.kind == "S":
        return array.item().decode()
    return array if array.ndim else array.item()


def has_content(path: Path) -> bool:
    """Whether replacing ``path`` would lose anything."""
    return path.exists() and path.stat().st_size > 0


def _draft(path: Path) -> Path:
    """A name beside ``path`` that no other process or thread uses."""
    return path.with_name(f".{path.name}.{os.getpid()}-{threading.get_ident()}.part")


def _is_abandoned(other: Path, path: Path) -> bool:
    """Whether ``other`` is the draft of a process that has ended, or of this very thread."""
    match = re.fullmatch(rf"\.{re.escape(path.name)}\.(\d+)(-\d+)?\.part", other.name)
    if match is None or other == _draft(path):
        return match is not None
    try:
        if os.name == "posix":  # Elsewhere this would end the process.
            os.kill(int(match[1]), 0)
    except (ProcessLookupError, OverflowError):
        return True
    except PermissionError:
        pass
    return False


def replace_with(path: Path, content: Any) -> None:
    """Put these bytes at ``path``. Whatever happens, it holds all of them or what it held."""
    path = Path(os.path.realpath(path))
    draft = _draft(path)
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
            with suppress(OSError, AttributeError):  # Only a member of the group may keep it.
                os.chown(draft, -1, path.stat().st_gid)
        draft.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        raise OSError(error.errno, f"{path} cannot be written: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a loss of power. Some systems cannot, and the file is whole anyway."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def require_writable(path: Path) -> None:
    """Raise unless `replace_with` can work. Clears away what a killed writer has left."""
    path = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} cannot be written: it is not a file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"{path} cannot be written: it is read-only.")
    if not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written: there is no folder {path.parent}.")
    try:
        _draft(path).write_bytes(b"0")
        for other in path.parent.iterdir():
            if _is_abandoned(other, path):
                other.unlink(missing_ok=True)
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror}.") from None
