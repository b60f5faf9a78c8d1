"""PSS/E cases, in RAW and RAWX."""

from tieline.formats.psse.case import parse_raw, parse_rawx

__all__ = ["parse_raw", "parse_rawx"]
