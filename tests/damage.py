"""What a card does to a file."""

SECTOR = 512


def zeroed(content, start):
    end = min(start + SECTOR, len(content))
    return content[:start] + bytes(end - start) + content[end:]


def flipped(content, place, bit):
    return content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]
