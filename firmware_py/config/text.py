"""Decodes the small text files that users write."""

from __future__ import annotations

import codecs


def decode_text(content: bytes) -> str:
    """A small text file, as editors save it: UTF-8, UTF-16, or Windows' own."""
    try:
        return content.decode(wide_encoding(content) or "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def wide_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if len(start) >= 16 and not any(start[high:16:2]) and all(start[low:16:2]):
            return encoding
    return None
