"""The 4D-STEM array in a file of NumPy's or in any HDF5 file. All but an npz are read lazily."""

import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .fields import Field, opened


def _chosen(shapes: dict[str, Any], name: str | None) -> str:
    stacks = [key for key, shape in shapes.items() if len(shape or ()) == 4]
    if name is not None and name.strip("/") in stacks:
        return name.strip("/")
    if name is None and len(stacks) == 1:
        return stacks[0]
    if not stacks:
        raise ValueError("it holds no array with four axes.")
    raise ValueError(f"its arrays with four axes are {', '.join(stacks)}. Name one with --dataset.")


def read_four_axes(path: Path, name: str | None) -> Any:
    """The only such array, or the one of this ``name``."""
    if h5py.is_hdf5(path):
        with opened(path) as file:
            shapes: dict[str, Any] = {}
            file.visititems(lambda key, node: shapes.update({key: getattr(node, "shape", None)}))
            if name is not None and name in file:  # It may be a link.
                shapes[name.strip("/")] = getattr(file[name], "shape", None)
            key = _chosen(shapes, name)
            return Field(key, file[key]).dataset
    try:
        content = np.load(path, mmap_mode="r")
        if isinstance(content, np.ndarray):
            return content
        with content:
            arrays = {key: content[key] for key in content if name in (None, key)}
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged, or is no npy, npz or HDF5 file of numbers.") from None
    try:
        return arrays[_chosen({key: np.shape(array) for key, array in arrays.items()}, name)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
