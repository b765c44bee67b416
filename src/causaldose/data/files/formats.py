"""Tell a file's format from its first bytes, or else from its name."""

from causaldose.core.errors import DataError

SIGNATURE_BYTES = 64

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
}
_SUFFIXES = {
    ".xlsx": "xlsx",
    ".parquet": "Parquet",
    ".dta": "Stata",
    ".sav": "SPSS",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
_COMPRESSED = "It is compressed. Unpack it first."
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "It is an old or password-protected Excel file. Save it as xlsx or CSV.",
    b"\x1f\x8b": _COMPRESSED,
    b"\xfd7zXZ": _COMPRESSED,
    b"\x28\xb5\x2f\xfd": _COMPRESSED,
    b"%PDF": "It is a PDF. Export the table as CSV.",
    b"<!doctype html": "It is a web page. Download the table itself.",
    b"<!DOCTYPE html": "It is a web page. Download the table itself.",
    b"<html": "It is a web page. Download the table itself.",
    b"version https://git-lfs": "It is a Git LFS pointer. Fetch the data with: git lfs pull",
}


def identify(start: bytes, suffix: str) -> str:
    """The format's name, which is "text" for anything delimited."""
    suffix = suffix.lower()
    if not start:
        raise DataError("It is empty. Export the data again.")
    if suffix == ".zip":
        raise DataError(_COMPRESSED)
    if suffix in (".json", ".jsonl", ".xml", ".ods", ".rds", ".rdata", ".feather"):
        raise DataError(f"The {suffix} format is not supported. Export the table as CSV.")
    for signature, problem in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise DataError(problem)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    return _SUFFIXES.get(suffix, "text")
