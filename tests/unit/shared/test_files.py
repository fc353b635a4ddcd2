"""Text is read as it was typed, and a file is replaced whole or not at all."""

import errno
import os

import pytest

from framefree_shared.errors import InputError
from framefree_shared.files import read_exact_text, read_text, write_file

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("read", [read_text, read_exact_text])
@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("text", ["zz,+−,5\n", "|HH⟩ 22.5° ± 1\n", "my пароль\n"])
def test_short_unicode_texts_are_read_as_typed(tmp_path, read, encoding, text):
    (path := tmp_path / "file").write_text(text, encoding, newline="\r\n")
    assert read(path) == text


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "shift_jis", "gbk"])
def test_another_code_page_garbles_only_the_title(tmp_path, encoding):
    rows = "projection,count\nHH,480\nHV,9\n"
    (path := tmp_path / "file").write_bytes(f"# ťŤ Тест、測定\n{rows}".encode(encoding, "ignore"))
    assert read_text(path).partition("\n")[2] == rows


def test_a_password_in_a_code_page_is_refused_and_not_changed(tmp_path):
    (path := tmp_path / "password").write_text("пароль", "cp1251")
    with pytest.raises(InputError, match=r"password: it is not UTF-8 text\. Save it as UTF-8"):
        read_exact_text(path)


def test_a_file_is_replaced_only_once_its_new_content_is_on_the_disk(tmp_path, monkeypatch):
    write_file(path := tmp_path / "signing.key", b"old", private=True)
    assert path.stat().st_mode & 0o777 == 0o600

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="Free some space"):
        write_file(path, b"new", private=True)
    assert path.read_bytes() == b"old"
