"""Saving and loading: the versioned JSON format, and telling it from other tools' files."""

import json
import os
import secrets
from pathlib import Path
from typing import Any

from qiskit_rem.calibration.record import Calibration
from qiskit_rem.errors import MitigationError
from qiskit_rem.limits import MAX_FILE_BYTES
from qiskit_rem.models.base import ReadoutModel
from qiskit_rem.models.decode import model_from_json
from qiskit_rem.storage.ibm_csv import read_ibm_csv
from qiskit_rem.storage.mthree import read_mthree
from qiskit_rem.storage.text import decode

FORMAT = "qiskit_rem"
VERSION = 1


def save(item: Calibration | ReadoutModel, path: str | os.PathLike[str]) -> None:
    """Write a calibration or a model as JSON that :func:`load` restores exactly.

    The file is replaced in one step, so a failure leaves any earlier one whole.
    """
    if not isinstance(item, Calibration | ReadoutModel):
        raise MitigationError(
            f"Expected a Calibration or a model, then a path; got {type(item).__name__}."
        )
    kind = "calibration" if isinstance(item, Calibration) else "model"
    document = {"format": FORMAT, "version": VERSION, kind: item._to_json()}
    data = json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"
    _check_size(len(data), "It would take")
    target = _path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Calibration | ReadoutModel:
    """Read a file by its content, whatever its name. Nothing in it is executed.

    Besides what :func:`save` wrote, it reads mthree's two calibration formats and the IBM
    platform's calibration CSV, each as a :class:`TensorProductModel`.
    """
    file = _path(path)
    try:
        _check_size(file.stat().st_size, "It has")
        text = decode(file.read_bytes())
        if text.lstrip().startswith(("{", "[")):
            return _read_json(text)
        return read_ibm_csv(text)
    except MitigationError as error:
        raise MitigationError(f"Cannot load {str(file)!r}. {error}") from None


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise MitigationError(f"Expected a path, got {type(path).__name__}.")
    return Path(path).expanduser()


def _check_size(size: int, verb: str) -> None:
    if size > MAX_FILE_BYTES:
        raise MitigationError(
            f"{verb} {size:,} bytes, over the limit of {MAX_FILE_BYTES:,} for a file."
        )


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number")


def _read_json(text: str) -> Calibration | ReadoutModel:
    try:
        document = json.loads(text, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise MitigationError(
            f"It is damaged or cut short: its JSON is not valid ({error})."
        ) from None
    if isinstance(document, list) or "cals" in document:
        return read_mthree(document)
    if document.get("format") != FORMAT:
        raise MitigationError(
            "It is JSON, but neither a qiskit_rem file nor an mthree calibration."
        )
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise MitigationError(
            f"It has format version {version}, newer than the version {VERSION} that this release "
            "reads. Upgrade qiskit_rem."
        )
    try:
        if type(version) is not int or version != VERSION:
            raise ValueError(f"its version is {version!r}")
        if "calibration" in document:
            return Calibration._from_json(document["calibration"])
        return model_from_json(document["model"])
    except KeyError as error:
        raise MitigationError(f"It is damaged: the field {error} is missing.") from None
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise MitigationError(f"It is damaged: {str(error).rstrip('.')}.") from None
