import io

import pytest

from asx_jax._text import decoding, writing

TEXT = "name;größe\ncafé;1\n\nlast;2\n"


def decoded(raw, size=-1, **options):
    return "".join(
        x for x, _ in decoding.decode(io.BufferedReader(io.BytesIO(raw)), None, size, **options)
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_any_unicode_and_line_end_in_pieces_of_any_size(encoding, line_end):
    raw = (TEXT.replace("\n", line_end) + "\x1a").encode(encoding)
    assert {decoded(raw, size) for size in (-1, 1, 2, 3, 7)} == {TEXT}


def test_western_text_is_guessed_only_for_a_caller_who_is_told():
    raw, told = ("x\r\n" * 5 + "1;café;€\r\n").encode("cp1252"), []
    for size in (-1, 1, 2, 3, 7):
        text = decoded(raw, size, on_guess=lambda *guess: told.append(guess))
        assert text == "x\n" * 5 + "1;café;€\n"
    assert told[0] == (6, "café")
    assert [line for line, _ in told] == [6] * 5
    with pytest.raises(decoding.DecodeError, match="line 6 is not utf-8"):
        decoded(raw)


@pytest.mark.parametrize(
    "raw", ["дуб".encode("cp1251"), "橡树".encode("gbk"), "é".encode() + b" \xe9", b"\xe9 \xc3\xa9"]
)
def test_other_scripts_and_damaged_utf8_are_not_guessed(raw):
    with pytest.raises(decoding.DecodeError, match="line 2"):
        decoded(b"x\n" + raw, on_guess=print)


def test_a_whole_file_or_an_error_that_names_it(tmp_path):
    (path := tmp_path / "notes").write_bytes(TEXT.encode("cp1252"))
    assert decoding.read_text(path, "cp1252") == TEXT
    assert "caf\ufffd" in decoding.read_text(path, errors="replace")
    with pytest.raises(ValueError, match="must name a text encoding"):
        decoding.read_text(path, "hex")
    for raw, cause in [(b"\xe9", "line 1"), (b" \n", "is empty"), (b"one line\0", "NUL")]:
        path.write_bytes(raw)
        with pytest.raises(ValueError, match=f"notes.*{cause}"):
            decoding.read_text(path)


def test_names_become_distinct_words_that_are_no_formulas():
    names = ["=1+1", "a\tb", "", "left hip", "left_hip", "{x}", "left_hip_2", "\x1b"]
    words = "'=1+1 a_b unnamed left_hip left_hip_3 _x_ left_hip_2 \\x1b"
    assert writing.as_words(names) == tuple(words.split())


@pytest.mark.parametrize("text", ["-1.5e-03", "-1,5", "+7", "-", "", "a-b"])
def test_a_number_or_plain_text_is_written_as_it_is(text):
    assert writing.as_cell(text) == text
