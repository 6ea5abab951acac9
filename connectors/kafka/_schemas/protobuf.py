"""Protobuf messages as records, by schemas that are only known once they come."""

import base64
import contextlib
import functools
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pool, message_factory, unknown_fields
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from .protobuf_records import as_record

# A schema may import these without naming them as references.
_BUILT_IN = re.compile(r"(?:google/(?:protobuf|type)|confluent(?:/types?)?)/\w+\.proto", re.ASCII)
_MAIN = "streaming-ci-schema.proto"
# Confluent's registry prints a map as its entries' message, with an option that protoc refuses.
_MAP_OPTION, _MAP_MARK = re.compile(rb"\boption\s+map_entry\s*=\s*true\s*;"), "streaming_ci_map"


def protobuf_reader(texts: dict[str, str]) -> Callable[[bytes], Any]:
    """The last text is the schema itself, and the others are what it imports."""
    files: dict[str, Any] = {}
    for name, text in texts.items():
        files[name or _MAIN] = _compiled(name or _MAIN, text, files)
    pool = descriptor_pool.DescriptorPool()
    for file in files.values():
        pool.Add(file)
    # A schema that is only a public import stands for the file that it imports.
    main = files[_MAIN]
    while not main.message_type and main.public_dependency:
        main = files[main.dependency[main.public_dependency[0]]]

    @functools.lru_cache(256)
    def kinds(path: tuple[int, ...]) -> list[Any]:
        """Java's serializer skips the entries of maps in its indexes, and Python's does not."""
        names = {_message_name(main, path, counts_maps) for counts_maps in (False, True)}
        found = map(pool.FindMessageTypeByName, filter(None, names))
        return list(map(message_factory.GetMessageClass, found))

    def read(payload: bytes) -> Any:
        path, start = _message_path(payload)
        return as_record(_parsed(kinds(path), payload[start:]))

    return read


def _message_name(file: Any, path: tuple[int, ...], counts_maps: bool) -> str | None:
    names, inner = [file.package], file.message_type
    for index in path:
        counted = [each for each in inner if counts_maps or not each.options.map_entry]
        if index >= len(counted) or counted[index].options.map_entry:
            return None
        names, inner = [*names, counted[index].name], counted[index].nested_type
    return ".".join(filter(None, names))


def _parsed(kinds: list[Any], data: bytes) -> Any:
    if len(kinds) == 1:
        return kinds[0].FromString(data)
    fitting = []
    for kind in kinds:
        with contextlib.suppress(DecodeError):
            message = kind.FromString(data)
            fitting += [] if len(unknown_fields.UnknownFieldSet(message)) else [message]
    if len(fitting) != 1:
        raise ValueError("its index names no one message; declare that at the top level")
    return fitting[0]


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
        modules = [module]
        if name.startswith("confluent"):  # older releases keep it under another name
            spellings = module, module.replace(".type.", ".types.")
            modules = [f"confluent_kafka.schema_registry.{each}" for each in spellings]
        try:
            found = importlib.import_module(modules[0])
        except ImportError:
            found = importlib.import_module(modules[-1])
        file = FileDescriptorProto.FromString(found.DESCRIPTOR.serialized_pb)
        for each in file.dependency:
            _add_built_in(each, files)
        file.name, files[name] = name, file


def _by_protoc(text: bytes, files: dict[str, Any]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, _MAIN).write_bytes(_MAP_OPTION.sub(f'reserved "{_MAP_MARK}";'.encode(), text))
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
        file = FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]
    _restore_maps(file.message_type)
    return file


def _restore_maps(messages: Iterable[Any]) -> None:
    for message in messages:
        if _MAP_MARK in message.reserved_name:
            message.ClearField("reserved_name")
            message.options.map_entry = True
        _restore_maps(message.nested_type)
