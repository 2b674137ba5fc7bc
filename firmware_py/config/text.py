"""Decodes the small text files that users write."""

from __future__ import annotations


def decode_text(content: bytes) -> str:
    """A small text file, as editors save it: UTF-8, UTF-16 with its mark, or Windows' own."""
    try:
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
