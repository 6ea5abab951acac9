"""A config as TOML text, with its guesses marked and its remarks as comments."""

import json
import re
import textwrap
from datetime import datetime
from typing import Any

from streaming_ci._base.text import printable

_WIDTH = 100


class Document:
    """A remark is a comment that the user is also told at once."""

    def __init__(self) -> None:
        self.remarks: list[str] = []
        self._lines: list[str] = []
        self._subject = ""

    @property
    def text(self) -> str:
        return "\n".join(self._lines) + "\n"

    def table(self, *keys: str, subject: str = "") -> None:
        """Start a table. Outside the file, its remarks name the `subject`."""
        self._lines += ["", f"[{'.'.join(map(_key, keys))}]"]
        self._subject = subject

    def setting(self, key: str, value: Any, guess: str = "") -> None:
        value = escaped(value)
        comment = f"  # GUESS: {printable(guess)}" if guess else ""
        if isinstance(value, list) and all(isinstance(each, dict) for each in value):
            self._lines += [f"{_key(key)} = [{comment}", *(f"  {_toml(x)}," for x in value), "]"]
        else:
            self._lines.append(f"{_key(key)} = {_toml(value)}{comment}")

    def comment(self, text: str) -> None:
        lines = textwrap.wrap(
            printable(text), _WIDTH - 2, break_long_words=False, break_on_hyphens=False
        )
        self._lines += [f"# {line}" for line in lines]

    def check(self, text: str) -> None:
        """Remark on a doubt that the user must settle."""
        self._remark("Check", text)

    def left_out(self, text: str) -> None:
        """Remark on something in the export that the config does not use, and why."""
        self._remark("Left out", text)

    def _remark(self, heading: str, text: str) -> None:
        self.comment(f"{heading.upper()}: {text}")
        where = f" ({self._subject})" if self._subject else ""
        self.remarks.append(f"{heading}{where}: {text}")


def escaped(value: Any) -> Any:
    """Make a setting stand for itself. In a config's values, ${ would read the environment."""
    if isinstance(value, dict):
        return {key: escaped(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(escaped, value))
    return value.replace("${", "$${") if isinstance(value, str) else value


def _key(text: str) -> str:
    return text if re.fullmatch(r"[\w-]+", text, re.ASCII) else _quoted(text)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_toml(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, datetime):
        return value.isoformat().replace("+00:00", "Z")
    return _quoted(value) if isinstance(value, str) else str(value)


def _quoted(text: str) -> str:
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in quoted)
