"""Formats that are not read, but must not be taken for headerless binary either."""

import re

# A pattern of the file's first bytes, what it is, and what to do with it.
_FORMATS = (
    (rb"AG\d\d", "a Keysight oscilloscope's binary waveform", "save it as HDF5 or CSV instead"),
    (rb"RG\d\d", "a Rigol oscilloscope's binary waveform", "save it as CSV instead"),
    (
        rb"(#\d{2,10})?WAVEDESC",
        "a LeCroy trace",
        "save the waveform as MATLAB or Excel (CSV) data, with times, instead",
    ),
    (rb"(\x0f\x0f|\xf0\xf0):WFM#", "a Tektronix waveform", "save it as CSV or MAT instead"),
    (rb":WFMP(RE)?:", "a Tektronix ISF file", "save it as CSV or MAT instead"),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", "convert it with 'nccopy -k nc4'"),
    (rb"PAR1", "a Parquet table", "save it as CSV or HDF5 instead"),
    (rb"\x1f\x8b\x08", "compressed with gzip", "unpack it first, as with gunzip"),
    (rb"\xfd7zXZ\x00|BZh\d1AY|\x28\xb5\x2f\xfd", "compressed", "unpack it first"),
    (rb"PK\x03\x04|7z\xbc\xaf\x27\x1c", "a compressed archive", "unpack it first"),
)


def foreign_format(head: bytes) -> str | None:
    """What a file that begins with ``head`` is, and the remedy; None if it is none of these."""
    return next((f"{what}: {how}" for start, what, how in _FORMATS if re.match(start, head)), None)
