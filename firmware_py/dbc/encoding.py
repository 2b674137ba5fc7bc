"""A DBC file names no encoding, and has too little text for a statistical detector."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from pathlib import Path

from firmware_py.config.text import decode_text, wide_encoding
from firmware_py.errors import PirdError

logger = logging.getLogger(__name__)

_WESTERN = re.compile(r"(?<![^\0-\x7f])(?:[À-ÿ°µ²³±·€]|[äöüÄÖÜ]ß|ç[ãõ]|°µ|[“”‘’–—…])(?![^\0-\x7f])")  # noqa: RUF001
_STRAY = re.compile(r"(?<![^\0-\x7f])\ufffd(?![^\0-\x7f])")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")


def _western(text: str) -> float:
    """A letter or a sign from outside ASCII stands among those from inside it."""
    return sum(map(len, _WESTERN.findall(text)))


def _chinese(text: str) -> float:
    """GB 2312's signs, and its 3,755 commonest characters."""
    pairs = (char.encode("gb18030") for char in text if not char.isascii())
    return 2 * sum(len(p) == 2 and (0xA1 <= p[0] <= 0xD7) and p[1] >= 0xA1 for p in pairs)


def _japanese(text: str) -> float:
    """JIS X 0208's signs, kana and commonest kanji. Narrow katakana look like any other bytes."""
    codes = (char.encode("cp932", "replace") for char in text if not char.isascii())
    return sum(2 * (code[0] <= 0x98) if len(code) == 2 else 0.5 for code in codes)


# How many of the bytes each would make ordinary text of. The first wins a tie.
SCORES: dict[str, Callable[[str], float]] = {
    "cp1252": _western,
    "gb18030": _chinese,
    "cp932": _japanese,
}
NAMES = {"cp1252": "Windows-1252", "gb18030": "GBK", "cp932": "Shift-JIS"}


def decode(path: Path, content: bytes, encoding: str | None) -> str:
    if encoding:
        try:
            return content.decode(encoding).removeprefix("\ufeff")
        except (LookupError, UnicodeError) as error:
            raise PirdError(f"{path} is not {encoding} ({error}); check --dbc-encoding") from error
    if wide_encoding(content):
        return decode_text(content)
    text = content.decode("utf-8-sig", "replace")
    # A stray byte stands alone. In another encoding, they also stand beside other signs.
    strays = text.count("\ufffd")
    if strays == len(_STRAY.findall(text)) and 2 * strays <= len(_NOT_ASCII.findall(text)):
        return text
    texts = {name: content.decode(name, "replace") for name in SCORES}
    best = max(SCORES, key=lambda name: SCORES[name](texts[name].replace("\ufffd", "")))
    logger.warning(
        "%s is read as %s; if its text is garbled, give --dbc-encoding", path, NAMES[best]
    )
    return texts[best]
