import codecs
import os
import threading
from pathlib import Path

import pytest

from sweep.errors import InputError
from sweep.matrix_files.text.fields import read_text

TEXT = "# r\u00e9sum\u00e9 \u2013 5 \u20ac\nseed = 1\n\n[grid]\nn = 4\n"
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture
def read(tmp_path):
    def read(data, limit=1000):
        path = tmp_path / "saved.txt"
        path.write_bytes(data)
        return read_text(path, limit=limit)

    return read


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unicode(read, encoding, mark, newline):
    assert read((mark + TEXT.replace("\n", newline)).encode(encoding)) == TEXT


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("text", ["", "1", "1\n", "# \u4fe1\u9053\u4e00\nn = 4\n"])
def test_short_and_foreign_text_without_a_mark(read, encoding, text):
    assert read(text.encode(encoding)) == text


def test_windows_code_page(read):
    assert read(TEXT.encode("cp1252")) == TEXT
    assert read(codecs.BOM_UTF8 + TEXT.encode("cp1252")) == TEXT
    assert read(b"# \x81\nn = 4\n\x1a") == "# \ufffd\nn = 4\n"


@pytest.mark.parametrize(
    "data", [bytes(64), bytes(range(256)), b"PK\x03\x04", TEXT.encode("utf-16")[:-1]]
)
def test_binary_is_refused(read, data):
    with pytest.raises(InputError, match=r"saved\.txt: .*binary"):
        read(data)


def test_limit(read):
    assert read(b"12345", limit=5) == "12345"
    with pytest.raises(InputError, match="limit of 4 bytes"):
        read(b"12345", limit=4)


def test_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pipe.write_bytes, args=[b"n = 4\n"])
    writer.start()
    assert read_text(pipe, limit=100) == "n = 4\n"
    writer.join()


def test_paths_that_are_not_files(tmp_path):
    (tmp_path / "file").touch()
    for path, cause in [
        (tmp_path / "absent", "no such file"),
        (tmp_path, "folder"),
        (tmp_path / "file" / "below", "cannot read"),
        (Path("a\0b"), "not a valid file name"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(path, limit=100)


def test_a_quoted_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "a.txt").write_text("1")
    assert read_text(Path("~/a.txt"), limit=100) == "1"
    with pytest.raises(InputError, match="no such file"):
        read_text(Path("~no-such-user/a.txt"), limit=100)
