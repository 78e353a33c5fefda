"""Decoding text as editors and spreadsheets save it."""

import codecs
import json

from qiskit_rem.errors import MitigationError

_BINARY = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x80": "a pickle, which is never loaded because it can run code. Use `save`",
}


def decode(data: bytes) -> str:
    for signature, kind in _BINARY.items():
        if data.startswith(signature):
            raise MitigationError(f"It is {kind}.")
    # This finds UTF-16 and UTF-32 by their mark, or by the zero bytes of the first characters.
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise MitigationError(f"It is damaged or cut short: not valid {encoding}.") from None
        if data.removeprefix(codecs.BOM_UTF8).lstrip().startswith((b"{", b"[")):
            raise MitigationError("It is JSON, but not valid UTF-8. Save it as UTF-8.") from None
        # All that is read from a table is ASCII, on which Windows code pages agree.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise MitigationError("It is empty.")
    if "\0" in text:
        raise MitigationError("It is binary data, not JSON or CSV text.")
    return text
