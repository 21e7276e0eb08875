import os

from bayes_stlcm import caches


def test_a_folder_that_denies_writing_is_asked_once(tmp_path, monkeypatch):
    assert caches._can_write(tmp_path / "not" / "made")
    assert not list(tmp_path.iterdir())
    asked = []

    def deny(path, *_):
        asked.append(path)
        raise PermissionError

    monkeypatch.setattr(os, "open", deny)
    assert not caches._can_write(tmp_path)
    assert [path.parent for path in asked] == [tmp_path]
