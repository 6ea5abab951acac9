"""Protobuf messages as records, by schemas that are only known once they come."""

import base64
import contextlib
import functools
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from ..._batches import UNSET
from .floats import as_written

# A schema may import these without naming them as references.
_BUILT_IN = re.compile(r"(?:google/(?:protobuf|type)|confluent(?:/type)?)/\w+\.proto", re.ASCII)
_MAIN = "streaming-ci-schema.proto"


def protobuf_reader(texts: dict[str, str]) -> Callable[[bytes], Any]:
    """The last text is the schema itself, and the others are what it imports."""
    files: dict[str, Any] = {}
    for name, text in texts.items():
        files[name or _MAIN] = _compiled(name or _MAIN, text, files)
    pool = descriptor_pool.DescriptorPool()
    for file in files.values():
        pool.Add(file)

    @functools.lru_cache(256)
    def kind(path: tuple[int, ...]) -> Any:
        message = files[_MAIN].message_type[path[0]]
        names = [files[_MAIN].package, message.name]
        for index in path[1:]:
            message = message.nested_type[index]
            names.append(message.name)
        return message_factory.GetMessageClass(
            pool.FindMessageTypeByName(".".join(filter(None, names)))
        )

    def read(payload: bytes) -> Any:
        (path, start), zeros = _message_path(payload), list[str]()
        record = _fields(kind(path).FromString(payload[start:]), "", zeros)
        return record | {UNSET: " ".join(zeros)} if zeros else record

    return read


def _message_path(payload: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's messages it is: a count and then indexes, all zigzag varints."""
    numbers, place = list[int](), 0
    while not numbers or len(numbers) <= numbers[0]:
        value = shift = 0
        while payload[place] & 0x80 and shift < 35:
            value, shift, place = value | (payload[place] & 0x7F) << shift, shift + 7, place + 1
        numbers.append((value | payload[place] << shift) >> 1)
        place += 1
    return tuple(numbers[1:]) or (0,), place


def _fields(message: Any, prefix: str, zeros: list[str]) -> Any:
    """Without `optional`, 0 and no value are the same bytes. `zeros` gets the paths of those."""
    name = message.DESCRIPTOR.full_name
    if name == "google.protobuf.Timestamp":
        return message.ToJsonString()
    if name in ("google.protobuf.Struct", "google.protobuf.Value", "google.protobuf.ListValue"):
        return json_format.MessageToDict(message)
    if name.startswith("google.protobuf.") and name.endswith("Value"):
        return message.value
    if name == "confluent.type.Decimal":
        return Decimal(int.from_bytes(message.value, signed=True)).scaleb(-message.scale)

    def plain(field: Any, value: Any) -> Any:
        if field.message_type is not None:
            return _fields(value, f"{prefix}{field.name}.", zeros)
        if field.type == field.TYPE_FLOAT:
            return as_written(value)
        known = field.enum_type and field.enum_type.values_by_number.get(value)
        return known.name if known else value

    record: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value, inner = getattr(message, field.name), field.message_type
        if field.has_presence:
            record[field.name] = plain(field, value) if message.HasField(field.name) else None
        elif inner is not None and inner.GetOptions().map_entry:
            record[field.name] = {
                str(key): plain(inner.fields[1], value[key]) for key in sorted(value)
            } or None
        elif not isinstance(value, int | float | str | bytes):
            record[field.name] = [plain(field, each) for each in value] or None
        elif value:
            record[field.name] = plain(field, value)
        elif isinstance(value, int | float):
            record[field.name] = plain(field, value)
            zeros.append(prefix + field.name)
    return record


def _compiled(name: str, text: str, files: dict[str, Any]) -> Any:
    """A registry gives either the text of a .proto file, or its descriptor in base64."""
    is_descriptor = re.fullmatch(r"[\w+/=]+", text.strip())
    data = base64.b64decode(text) if is_descriptor else text.encode()
    for each in _BUILT_IN.findall(data.decode("latin-1")):
        with contextlib.suppress(ImportError):  # then it is only in a comment, or protoc will say
            _add_built_in(each, files)
    file = FileDescriptorProto.FromString(data) if is_descriptor else _by_protoc(data, files)
    file.name = name
    return file


def _add_built_in(name: str, files: dict[str, Any]) -> None:
    if name not in files:
        module = name.removesuffix(".proto").replace("/", ".") + "_pb2"
        if name.startswith("confluent"):
            module = "confluent_kafka.schema_registry." + module.replace(".type.", ".types.")
        file = FileDescriptorProto.FromString(
            importlib.import_module(module).DESCRIPTOR.serialized_pb
        )
        for each in file.dependency:
            _add_built_in(each, files)
        file.name, files[name] = name, file


def _by_protoc(text: bytes, files: dict[str, Any]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, _MAIN).write_bytes(text)
        Path(folder, "imports").write_bytes(
            FileDescriptorSet(file=files.values()).SerializeToString()
        )
        command = [
            sys.executable,
            "-m",
            "grpc_tools.protoc",
            "-I.",
            "--descriptor_set_in=imports",
            "-oout",
            _MAIN,
        ]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
        if done.returncode < 0:  # killed, which says nothing of the schema
            done.check_returncode()
        if done.returncode:
            raise ValueError(done.stderr.replace(_MAIN, "").strip())
        return FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]
