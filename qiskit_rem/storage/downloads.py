"""Finding the two files of a downloaded job: in a zip archive, in a folder, or side by side."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from qiskit_rem.errors import MitigationError, naming_damage
from qiskit_rem.storage.ibm_job import DownloadedJob, is_info
from qiskit_rem.storage.text import decode, parse_json, read_file
from qiskit_rem.wire.arrays import Unpacker
from qiskit_rem.wire.results import is_result

_OTHER_HALF = {"info": "result", "result": "info"}


def job_from_zip(data: bytes) -> DownloadedJob:
    """The archive is read in memory, and never written out."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" in archive.namelist():
                raise MitigationError("It is an Excel workbook or like it. Save the sheet as CSV.")
            members = [m for m in archive.infolist() if _is_json(PurePosixPath(m.filename).name)]
            Unpacker().spend(sum(member.file_size for member in members))
            # With a size to read, a member that understates its size cannot unpack to more.
            files = [(m.filename, archive.open(m).read(m.file_size + 1)) for m in members]
    except MitigationError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise MitigationError(
            f"It is a zip archive that is damaged, cut short or encrypted ({error})."
        ) from None
    return _job(_documents(files), "zip archive")


def job_from_folder(folder: Path) -> DownloadedJob:
    """Unpacking an archive may add one level of folders."""
    for pattern in ("*", "*/*"):
        if paths := sorted(p for p in folder.glob(pattern) if _is_json(p.name) and p.is_file()):
            break
    Unpacker().spend(sum(path.stat().st_size for path in paths))
    return _job(_documents((path.name, read_file(path)) for path in paths), "folder")


def job_from_half(document: Any, path: Path) -> DownloadedJob:
    """One of the two files. The other lies beside it, under the name that IBM gives it."""
    name = re.sub("(info|result)(?!.*(info|result))", lambda m: _OTHER_HALF[m[1]], path.name)
    others = (
        [(name, read_file(other))]
        if name != path.name and (other := path.with_name(name)).is_file()
        else []
    )
    found = [d for d in _documents(others) if is_info(d) != is_info(document)]
    return _job([document, *found], "file")


def _is_json(name: str) -> bool:
    # macOS adds hidden files with the same endings to folders and archives.
    return name.lower().endswith(".json") and not name.startswith(".")


def _documents(files: Iterable[tuple[str, bytes]]) -> Iterator[Any]:
    for name, data in files:
        try:
            yield parse_json(decode(data))
        except MitigationError as error:
            raise MitigationError(
                f"It comes with {name!r}, which cannot be read. {error}"
            ) from None


def _job(documents: Iterable[Any], holder: str) -> DownloadedJob:
    halves = [document for document in documents if is_info(document) or is_result(document)]
    infos, results = [d for d in halves if is_info(d)], [d for d in halves if not is_info(d)]
    if max(len(infos), len(results)) > 1:
        raise MitigationError(
            f"It is a {holder} with {max(len(infos), len(results))} of IBM's jobs. Load each job's "
            "own result file."
        )
    if not results:
        raise MitigationError(
            f"It describes IBM's job {infos[0]['id']}, but the job's result is not with it. Keep "
            "the two downloaded files, ...-info.json and ...-result.json, in one folder."
            if infos
            else f"It is a {holder} that holds no job downloaded from IBM. Load the file itself."
        )
    with naming_damage("It seems to be a job from IBM, but it"):
        return DownloadedJob(results[0], infos[0] if infos else None, Unpacker())
