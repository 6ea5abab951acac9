"""Half an emoji, which is left where a producer cut a text to length, made into valid text."""

import codecs
import re

# The name of a handler of errors for `bytes.decode`.
HALF_CHARACTERS = "streaming-ci-half-characters"

_ANY_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")
# An escaped backslash and a whole pair are matched only to step over them.
_ESCAPE = re.compile(
    rb"\\(?:\\|u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|u[dD](?P<alone>[89a-fA-F]\w\w))"
)
# An emoji's first bytes, or a surrogate that was encoded as if it were a character.
_HALF_IN_UTF8 = re.compile(rb"\xf0\x9f[\x80-\xbf]?|\xed[\xa0-\xbf][\x80-\xbf]")


def without_lone_surrogates(json: bytes) -> bytes:
    """Turn each escape of half a character into that of a private-use one.

    The length stays the same, and ids that differ only in such a half stay different.
    """
    if b"\\" not in json or not _ANY_SURROGATE.search(json):
        return json
    return _ESCAPE.sub(lambda found: rb"\ue" + found["alone"] if found["alone"] else found[0], json)


def _replace_half(error: UnicodeError) -> tuple[str, int]:
    """Any other bad byte stays an error, since it shows that the text has another encoding."""
    if not (isinstance(error, UnicodeDecodeError) and error.encoding == "utf-8"):
        raise error
    half = _HALF_IN_UTF8.match(error.object, error.start)
    if half is None:
        raise error
    return "\N{REPLACEMENT CHARACTER}", half.end()


codecs.register_error(HALF_CHARACTERS, _replace_half)
