"""Ptychographic scans in CXI files."""

from ._ptychography.reading import read_cxi
from ._ptychography.scan import Scan

__all__ = ["Scan", "read_cxi"]
