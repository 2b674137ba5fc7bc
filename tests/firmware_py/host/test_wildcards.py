import pytest

from firmware_py.errors import LogError
from firmware_py.host.wildcards import matches, only_match


def test_a_pattern_gives_its_files_in_order_and_a_name_gives_itself(tmp_path):
    folder = tmp_path / "trip[1]"
    folder.mkdir()
    for name in ("b.log", "a.log", "what?.log", "whatX.log"):
        (folder / name).touch()
    assert [path.name for path in matches(folder / "?.log")] == ["a.log", "b.log"]
    assert only_match(folder / "what?.log").name == "what?.log"
    assert only_match(folder / "missing.log").name == "missing.log"
    with pytest.raises(LogError, match="matches 4 files; name one"):
        only_match(folder / "*.log")
    with pytest.raises(LogError, match="no file matches"):
        matches(folder / "*.asc")
