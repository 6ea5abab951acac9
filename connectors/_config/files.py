"""A config on disk: one TOML file, or a folder of them."""

import tomllib
from pathlib import Path
from typing import Any

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import quote

TABLES = ("kafka", "experiments", "fields", "sources", "http")


def contents_of(path: Path) -> dict[Path, bytes]:
    """Editors and Kubernetes keep hidden files beside the real ones."""
    try:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        return {
            each: each.read_bytes()
            for each in files
            if each == path or (each.suffix.lower() == ".toml" and each.name[0] not in ".#~")
        }
    except OSError as error:
        raise InvalidDesign(f"cannot be read: {error.strerror}") from None


def read_document(path: Path) -> dict[str, Any]:
    """In a folder, a file that has none of the usual tables is the experiment of its own name."""
    if path in (contents := contents_of(path)):
        return _parse(contents[path])
    document: dict[str, Any] = {}
    for file, data in contents.items():
        try:
            tables = _parse(data)
            if tables.keys().isdisjoint(TABLES):
                tables = {"experiments": {file.stem: tables}}
            for name, table in tables.items():
                if not isinstance(table, dict):
                    raise InvalidDesign(f"{quote(name)} belongs in a table")
                for key in document.setdefault(name, {}).keys() & table.keys():
                    raise InvalidDesign(f"another file has {name}.{key} too")
                document[name] |= table
        except InvalidDesign as error:
            raise InvalidDesign(f"{file.name}: {error}") from None
    return document


def _parse(data: bytes) -> dict[str, Any]:
    try:
        return tomllib.loads(data.decode("utf-8-sig"))
    except UnicodeError:
        raise InvalidDesign("is not UTF-8, which TOML must be") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InvalidDesign(f"not valid TOML: {error}") from None
