"""The General Modeling Network Specification, and the dialects of DTALite and osm2gmns."""

from jaxsig._formats.gmns.reading import DESCRIPTION, find_files, find_signal_files, read

__all__ = ["DESCRIPTION", "find_files", "find_signal_files", "read"]
