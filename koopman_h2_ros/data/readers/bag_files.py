"""The files of a ROS bag: which they are, and how rosbags opens each.

A storage file tells its own kind and topics, so ``metadata.yaml``, which recorders fill in many
ways, only lists the files.
"""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

import apsw
import yaml
from rosbags import rosbag1
from rosbags.rosbag2.storage_mcap import McapReader
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

from ...errors import DataError
from ..streams import Reading, require_unpacked

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_UNPACKED, MAX_MESSAGE = 8e9, 1e9
"""Bytes: in a compressed file, and in a compressed message or chunk."""
_ZSTD = b"\x28\xb5\x2f\xfd"
_SUFFIXES = (".db3", ".mcap", ".db3.zstd", ".mcap.zstd")


def _in_folder(folder: Path) -> list[Path]:
    """Return the storage files in the order of their numbers; of packed and unpacked, one."""
    files = [f for f in folder.iterdir() if f.name.endswith(_SUFFIXES) and f.name[:2] != "._"]
    files = [f for f in files if f.suffix != ".zstd" or f.with_suffix("") not in files]
    return sorted(files, key=lambda f: (len(name := f.name.removesuffix(".zstd")), name))


def _metadata(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError, yaml.YAMLError):
        return dict(
            yaml.safe_load((folder / "metadata.yaml").read_bytes())["rosbag2_bagfile_information"]
        )
    return {}


def _listed(folder: Path) -> list[str]:
    names = _metadata(folder).get("relative_file_paths")
    names = names if isinstance(names, list) else []
    return [PurePosixPath(str(name).replace("\\", "/")).name for name in names]


def listed_counts(path: Path) -> dict[str, int]:
    """Return the messages of each topic by the metadata, which needs nothing unpacked."""
    with suppress(LookupError, TypeError, ValueError):
        topics = _metadata(path)["topics_with_message_count"]
        return {str(t["topic_metadata"]["name"]): int(t["message_count"]) for t in topics}
    return {}


def storage_files(path: Path, note: Callable[[str], object]) -> list[Path]:
    """Return the files that a path stands for."""
    if path.name == "metadata.yaml" or (
        path.suffix == ".zstd" and path.name in _listed(path.parent)
    ):
        path = path.parent
    if not path.is_dir():
        return [path]
    present, listed = _in_folder(path), _listed(path)
    if not listed:
        note("There is no usable metadata.yaml, so the recorder may have been killed.")
    by_name = {file.name.removesuffix(".zstd"): file for file in present}
    by_name |= {
        name.removesuffix(".zstd"): path / name for name in listed if (path / name).exists()
    }
    missing = [name for name in listed if name.removesuffix(".zstd") not in by_name]
    if not present and not by_name:
        raise DataError(f"the bag's files are missing: {', '.join(missing) or 'there is none'}")
    if missing and len(present) != len(listed):  # if as many, they were only renamed
        raise DataError(
            f"metadata.yaml lists {', '.join(missing)}, which is missing; copy the whole folder, "
            "or name one of its files"
        )
    return present if missing or not listed else [by_name[n.removesuffix(".zstd")] for n in listed]


def _unpacked(file: Path, reading: Reading) -> Path:
    target = reading.scratch() / "storage"
    with file.open("rb") as packed, target.open("wb") as out:
        require_unpacked(zstd.get_frame_info(packed.read(32)).decompressed_size or 0, MAX_UNPACKED)
        packed.seek(0)
        with zstd.open(packed) as stream:
            while block := stream.read(1 << 22):
                out.write(block)
                require_unpacked(out.tell(), MAX_UNPACKED)
    return target


def plain_message(raw: bytes) -> bytes:
    """Unpack a message, if it was compressed alone. No CDR starts as zstd does."""
    if raw[:4] != _ZSTD:
        return raw
    require_unpacked(zstd.get_frame_info(raw).decompressed_size or 0, MAX_MESSAGE)
    plain: bytes = zstd.ZstdDecompressor().decompress(raw, int(MAX_MESSAGE))
    return plain


def _hide_empty_definitions(connection: Any) -> None:
    """rosbag2 stores a row without an encoding for a type that it cannot find; rosbags fails."""
    with suppress(apsw.Error):
        connection.execute(
            "CREATE TEMP VIEW message_definitions AS SELECT * FROM main.message_definitions "
            "WHERE encoding IN ('ros2msg', 'ros2idl')"
        )


@contextmanager
def _hooked() -> Iterator[None]:
    apsw.connection_hooks.append(_hide_empty_definitions)
    try:
        yield
    finally:
        apsw.connection_hooks.remove(_hide_empty_definitions)


def open_storage(file: Path, reading: Reading) -> Any:
    """Return an open reader, chosen by the file's first bytes. It closes with the reading."""
    with file.open("rb") as stream:
        head = stream.read(16)
    if head.startswith(_ZSTD) and file.name != "storage":
        return open_storage(_unpacked(file, reading), reading)
    reader: Any
    if head.startswith(b"SQLite format 3"):
        log = file.with_name(f"{file.name}-wal")
        if log.exists() and log.stat().st_size:
            reading.note(f"The messages still in {log.name} are left out; run ros2 bag reindex.")
        reader = Sqlite3Reader(Path(quote(bytes(file.resolve()))))  # it makes a URI of the path
    elif head.startswith(b"\x89MCAP"):
        reader = McapReader(file)
    elif head.startswith(b"#ROSBAG"):
        reader = rosbag1.Reader(file)
    elif head.startswith(b"version https"):
        raise DataError(f"{file.name} is only a pointer of Git LFS; run git lfs pull")
    else:
        raise DataError(f"{file.name} is empty, truncated or not a bag: it has no bag's signature")
    try:
        with _hooked():
            reader.open()
    except Exception as error:
        if re.search("not indexed", str(error)):
            raise DataError("the recorder did not close this bag; run rosbag reindex") from None
        if re.search("not supported|not ros2", str(error)):
            raise DataError(f"this kind of bag is not read: {error}") from None
        raise
    reading.stack.callback(reader.close)
    if isinstance(reader, McapReader):
        require_unpacked(max((c.uncompressed_size for c in reader.chunks), default=0), MAX_MESSAGE)
    return reader


def stored_messages(reader: Any, connections: list[Any]) -> Any:
    """Yield the connection, receive time and bytes of each message, not always in time's order."""
    if isinstance(reader, McapReader) and not any(chunk.channel_count for chunk in reader.chunks):
        return reader.messages_scan(connections)  # it was written without an index
    return reader.messages(connections)
