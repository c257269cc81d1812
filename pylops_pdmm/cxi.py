"""Ptychographic scans in CXI files."""

from ._instruments.ptychography.reading import read_cxi
from ._instruments.ptychography.scan import Scan

__all__ = ["Scan", "read_cxi"]
