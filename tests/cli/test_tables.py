import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import pickle
import re
import sys
import threading
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from asx_jax import _limits
from asx_jax.cli._output import Field, write_fields, write_table
from asx_jax.cli._tables import _delimited, read_tables
from asx_jax.cli._tables._samples import choose_samples
from asx_jax.cli._tables._table import TableFlags

pytestmark = pytest.mark.filterwarnings("ignore:it is read as")
pandas = pytest.importorskip("pandas")
openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

VALUES = np.array([[-1.5, 0.25, 1200.5], [2.75, 0.5, 980], [0.125, -4, 2100.25], [3, 1.5, 1000]])
NAMES = ("größe", "width", "mass")
LABELS = ["café", "oak tree", "café", "NA"]
CLEAN = """id,größe,width,mass,species
007,-1.5,0.25,1200.5,café
008,2.75,0.5,980,oak tree
011,0.125,-4,2100.25,café
020,3,1.5,1000,NA
"""
PLAIN = "-1.5 0.25 1200.5\n2.75 0.5 980\n0.125 -4 2100.25\n3 1.5 1000\n"
RECORDS = list(csv.reader(io.StringIO(CLEAN)))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPECIES = {"label": "species"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def pieces(path):
    def pieces(content, stream, *, width=None, names=None, skip_incomplete=False, **flags):
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        flags = TableFlags(stream=stream, skip_incomplete=skip_incomplete, **flags)
        tables = read_tables(path, flags)
        chosen = choose_samples(tables, flags, np.dtype("float32"), width=width, names=names)
        return [samples.checked(flags) for samples in chosen]

    return pieces


@pytest.fixture
def read(pieces):
    def read(content=None, **flags):
        (samples,) = pieces(content, False, **flags)
        return samples

    return read


def values(samples):
    return np.concatenate(list(samples))


def saved(save, *args, **kwargs):
    file = io.BytesIO()
    save(file, *args, **kwargs)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def rewritten(book, changes):
    with (
        zipfile.ZipFile(io.BytesIO(book)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            for before, after in changes.items():
                content = re.sub(before, after, content)
            new.writestr(name, content)
    return file.getvalue()


def joined(records, delimiter=",", quote=""):
    return "".join(delimiter.join(quote + x + quote for x in row) + "\n" for row in records)


def with_row(text, index, row):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:index], row + "\n", *lines[index:]])


SHEET = [RECORDS[0]] + [[r[0], *map(float, r[1:4]), r[4]] for r in RECORDS[1:]]
FRAME = pandas.DataFrame(SHEET[1:], columns=SHEET[0])
STRICT = {
    rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006": rb"purl.oclc.org/ooxml/\1",
    b"<workbook ": b'<workbook conformance="strict" ',
}
SAME = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Western Windows": CLEAN.encode("cp1252"),
    "UTF-32": CLEAN.encode("utf-32"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("é", "e\u0301").replace("ö", "o\u0308"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("1000", "1.000"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("1000", '"1,000"'),
    "typography": CLEAN.replace("-", "\u2212").replace("980", "\uff19\uff18\uff10"),
    "Fortran exponents": CLEAN.replace("980", "9.8D+02"),
    "padded with NUL": CLEAN.replace("é\n", "é\0\0\0\n"),
    "all quoted": joined(RECORDS, quote='"'),
    "padded": joined(RECORDS, " , "),
    "pipes": joined(RECORDS, "|"),
    "whitespace": joined(RECORDS, "   ").replace("oak tree", '"oak tree"'),
    "declared delimiter": "sep=;\n" + GERMAN,
    "title": "Trees, 2024\n\n" + CLEAN,
    "padded title": "Trees;;;;\n;;;;\n" + GERMAN,
    "export details": "Source,lab\nRows,4\n" + CLEAN,
    "comments": "# made by a script\n" + with_row(CLEAN, 3, "# second day"),
    "commented header": "# " + CLEAN,
    "units": with_row(CLEAN, 1, ",cm,cm,kg,"),
    "no units": with_row(CLEAN, 1, ",-,-,-,-"),
    "whitespace under a title": "The trees that we measured in May\n"
    + joined(RECORDS, " ").replace("oak tree", '"oak tree"'),
    "group names": ",measures,,,\n" + CLEAN,
    "empty rows": "\n" + with_row(CLEAN, 2, "  ") + ",,,,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "header in capitals": CLEAN.replace("species", " SPECIES "),
    "workbook": workbook(data=SHEET),
    "Strict Open XML": rewritten(workbook(data=SHEET), STRICT),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(GERMAN.encode("cp1252"), 1),
    "xz": lzma.compress(workbook(data=SHEET)),
    "Parquet": saved(FRAME.to_parquet),
    "Parquet with an index": saved(
        FRAME.set_axis([7, 3, 3, 1]).astype({"species": "category"}).to_parquet
    ),
    "parentheses": CLEAN.replace("-1.5", "(1.5)").replace("-4", "( 4 )"),
    "parentheses and commas": GERMAN.replace("-1,5", "(1,5)"),
    "numbered columns": with_row(CLEAN, 1, ",(1),(2),(3),"),
    "workbook of texts": workbook(data=list(csv.reader(io.StringIO(GERMAN), delimiter=";"))),
    "untidy workbook": workbook(
        notes=[["Measured in May"]], data=[[], [None, "Trees"], [], *([None, *r] for r in SHEET)]
    ),
}
SETTLED = {
    "two headers": (with_row(CLEAN, 1, "-,cm,cm,kg,text"), "--header 1", {"header": 1}),
    "totals": (CLEAN + "Total,4.375,-1.75,5280.75,\n", "--skip 6", {"skip": (range(6, 7),)}),
    "long row": (with_row(CLEAN, 2, "9,1,2,1,200,fir"), "row 3 has 6", {"skip": (range(3, 4),)}),
    "gap": (with_row(CLEAN, 1, "9,,,3,fir"), "row 2, .* is empty", {"skip_incomplete": True}),
    "word": (CLEAN + "9,1,ca. 2,3,fir", "row 6, column 'width'", {"skip_incomplete": True}),
    "underscore": (CLEAN + "9,1,2_0,3,fir", "'2_0'", {"skip_incomplete": True}),
    "overflow": (CLEAN + "9,1,1e60,3,fir", "too large", {"skip_incomplete": True}),
    "other mark": (CLEAN + '9,1,"2,5",3,fir', "other decimal", {"skip_incomplete": True}),
    "no label": (CLEAN + "9,1,2,3,", "row 6 has no label", {"skip_incomplete": True}),
    "two sheets": (workbook(a=[[1, 2]], b=SHEET), "--sheet", {"sheet": "B"}),
}


def assert_clean(samples):
    np.testing.assert_array_equal(values(samples), VALUES)
    assert samples.names == NAMES
    assert samples.labels[samples.complete].tolist() == LABELS


@pytest.mark.parametrize("form", SAME)
def test_a_form_gives_the_clean_result(read, form):
    assert_clean(read(SAME[form], **SPECIES))


@pytest.mark.parametrize("form", SETTLED)
def test_a_doubt_names_the_flag_that_settles_it(read, form):
    content, message, flags = SETTLED[form]
    with pytest.raises(ValueError, match=message):
        read(content, **SPECIES)
    assert_clean(read(**SPECIES, **flags))


def test_samples_in_columns(read):
    turned = list(zip(*RECORDS, strict=True))
    for content in ["Trees\n\n" + joined(turned), workbook(data=turned)]:
        with pytest.raises(ValueError, match="--samples-in columns"):
            read(content, **SPECIES)
        assert_clean(read(**SPECIES, samples_in="columns"))
    for save in [np.save, np.savetxt, lambda file, x: scipy.io.savemat(file, {"x": x})]:
        with pytest.raises(ValueError, match="--samples-in columns"):
            read(saved(save, VALUES.T), width=3)
        np.testing.assert_array_equal(values(read(samples_in="columns")), VALUES)


def test_nothing_is_left_out_in_silence(read, caplog):
    text = "Trees\n" + with_row(CLEAN, 1, ",cm,cm,kg,") + "# end\n9,1,,3,fir\n"
    read(text.replace("species", "species,unused"), **SPECIES, skip_incomplete=True)
    for told in ["row 1 ('Trees')", "row 3 ('cm')", "row 8", "row: 9", "'id'", "'unused'"]:
        assert told in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(" ", ","),
        PLAIN.replace(" ", ";"),
        "x\ty\tz\n" + PLAIN.replace(" ", "\t"),
        "# x y z\n\n" + PLAIN.replace("\n", " \r\n"),
        "The trees of May 2024\n" + PLAIN,
        "The trees of the wood\nx y z\n--- --- ---\n" + PLAIN,
        "(1) (2) (3)\n" + PLAIN,
        "PAR1 PAR2 PAR3\n" + PLAIN,
        gzip.compress(saved(np.save, VALUES), mtime=0),
        "0,1,2\n" + PLAIN.replace(" ", ","),
        saved(np.save, np.asfortranarray(VALUES).astype(">f8")),
        saved(np.savez_compressed, x=VALUES, y=np.arange(4)),
        saved(scipy.io.savemat, {"x": VALUES, "n": 4}),
    ],
    ids=lambda text: repr(text[:12]),
)
def test_plain_numbers_need_no_extra(read, monkeypatch, text):
    monkeypatch.setitem(sys.modules, "pandas", None)
    np.testing.assert_array_equal(values(read(text)), VALUES)


def test_a_guess_gets_a_note(read, caplog):
    with pytest.warns(UserWarning, match="read as cp1252.*--encoding"):
        read(SAME["parentheses"].encode("cp1252"), **SPECIES)
    assert "'(1.5)', are read as negative" in caplog.text
    assert_clean(read(CLEAN.encode("mac-roman"), encoding="mac-roman", **SPECIES))


@pytest.mark.parametrize("form", ["Western Windows", "gzip", "Parquet", "workbook"])
def test_standard_input_is_read_and_leaves_no_copy(monkeypatch, tmp_path, form):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME[form])))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    flags = TableFlags(**SPECIES)
    (samples,) = choose_samples(read_tables("-", flags), flags, np.dtype("f4"))
    assert_clean(samples)
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_read(read, path):
    os.mkfifo(path)
    threading.Thread(target=path.write_bytes, args=[CLEAN.encode()], daemon=True).start()
    assert_clean(read(**SPECIES))


def test_parquet_keeps_long_ids_and_names_gaps_in_any_piece(pieces, read, monkeypatch):
    frame = pandas.DataFrame({"id": 2**60 + np.arange(4), "x": VALUES[:, 0]})
    ids = read(saved(frame.to_parquet), width=1).ids["id"]
    assert ids.tolist() == [str(2**60 + i) for i in range(4)]
    monkeypatch.setattr("asx_jax.cli._tables._arrays._PIECE_VALUES", 2)
    assert [values(x).tolist() for x in pieces(None, True)] == VALUES[:, :1].reshape(
        2, 2, 1
    ).tolist()
    frame.loc[3, "x"] = None
    with pytest.raises(ValueError, match="row 4, column 'x' is empty"):
        pieces(saved(frame.to_parquet), True)


@pytest.mark.parametrize(
    ("name", "column", "is_id"),
    [
        ("NO", [12, 40, 12, 7, 9, 31], False),
        ("index", [100, 103, 103, 104, 110, 111], False),
        ("NO", [12, 40, 13, 7, 9, 31], False),
        ("No.", [1, 2, 4, 5, 6, 9], True),
        ("index", [3, 0, 5, 1, 2, 4], True),
        ("index", [0, 1, 2, 0, 1, 2], True),
        ("subject_id", [7, 7, 7, 2, 2, 2], True),
    ],
)
def test_a_name_that_may_be_a_measurement_is_an_id_only_if_it_counts(read, name, column, is_id):
    text = f"CO,{name},NO2\n" + "".join(f"{i % 2},{x},5\n" for i, x in enumerate(column))
    assert read(text).names == (("CO", "NO2") if is_id else ("CO", name, "NO2"))


def test_other_text_needs_no_extra_either(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert_clean(read(GERMAN, **SPECIES))


GAPS = """name;kind;x;y;a, b;class
"=A1; B";oak;1,50;NA;left;1
fir;oak;;-2,0e1;right;2
ash;elm;3;4;left;1
"""


def test_all_columns_of_text_are_named_at_once(read):
    with pytest.raises(ValueError, match=r"'kind', column 'a, b' hold text.*--ignore kind,5 to"):
        read(GAPS)
    assert read(ignore=("kind,5",), label="class", skip_incomplete=True).names == ("x", "y")


def test_gaps_stay_and_words_are_refused(read):
    with pytest.raises(ValueError, match=r"row 2, column 'y'.*--fill-gaps.*--skip-incomplete"):
        read(GAPS, pass_through=True, fill_gaps=False)
    for cell in ("inf", "ca. 4", "1e60"):
        with pytest.raises(ValueError, match=f"row 4, column 'y': '?{cell}"):
            read(GAPS.replace(";4;", f";{cell};"), pass_through=True, fill_gaps=True)
    for text in (GAPS, "x y\n1.50 nan\nnan -2e1\n3 4\n"):
        samples = read(text, pass_through=True, fill_gaps=True)
        np.testing.assert_array_equal(values(samples), [[1.5, np.nan], [np.nan, -20], [3, 4]])


def test_row_names_of_pandas_and_r_are_ids(read):
    r_table = '"a" "b" "c"\n' + "".join(f'"{i}" {x}\n' for i, x in enumerate(PLAIN.splitlines(), 1))
    for text in [pandas.DataFrame(VALUES).to_csv(), r_table]:
        np.testing.assert_array_equal(values(read(text)), VALUES)


@pytest.mark.parametrize(
    ("text", "message", "flags", "expected"),
    [
        ("a;b\n1,200;3,400\n", "--decimal", {"decimal": ","}, [[1.2, 3.4]]),
        ("a;b\n1.200;3.400\n", "--decimal", {"decimal": ","}, [[1200, 3400]]),
        ("x\n1,5\n2,25\n", "one number or two", {"decimal": ","}, [[1.5], [2.25]]),
        ("x\n1,5\n2,25\n", "one number or two", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("400,410,420\n.3,.2,.1\n", "--header 1", {"header": 1}, [[0.3, 0.2, 0.1]]),
        ("1,x,3\n4,5,6\n", "--header none", {"header": 0, "skip_incomplete": True}, [[4, 5, 6]]),
        ("2 3\n1 7 3\n4 5 6\n", "--skip 1", {"skip": (range(1, 2),)}, [[1, 7, 3], [4, 5, 6]]),
        ("x,kind\n1,a\n2,a\n", "--label kind.*--ignore kind", {"ignore": ("kind",)}, [[1], [2]]),
        ("x,class\n1,0\n", "--label class", {"columns": ("1-",)}, [[1, 0]]),
        (joined([str(i), "5"] for i in range(9)), "--id 1", {"id": ("1",)}, [[5]] * 9),
    ],
)
def test_ambiguous_numbers_and_columns(read, text, message, flags, expected):
    with pytest.raises(ValueError, match=message):
        read(text)
    np.testing.assert_allclose(values(read(**flags)), expected, rtol=1e-6)


def test_columns_are_matched_by_name(read, caplog):
    records = [[*row[::-1], "extra" if i == 0 else "1"] for i, row in enumerate(RECORDS)]
    samples = read(joined(records).replace("width", "Width "), width=3, names=NAMES)
    np.testing.assert_array_equal(values(samples), VALUES)
    assert {name: ids.tolist() for name, ids in samples.ids.items()} == {
        "species": LABELS,
        "id": ["007", "008", "011", "020"],
    }
    assert "not in the model: column 'extra'" in caplog.text
    with pytest.raises(ValueError, match=r"lacks the model's column 'mass'.*--columns"):
        read(CLEAN.replace("mass", "kg"), width=3, names=NAMES)
    np.testing.assert_array_equal(values(read(width=3, names=NAMES, columns=("2-4",))), VALUES)
    with pytest.raises(ValueError, match="'mass' has no single match"):
        read(CLEAN.replace("id,", "mass,"), width=3, names=NAMES)


def test_labels_and_ids_keep_their_type_and_spelling(read):
    samples = read("id,x,y\n007,.5,3\n12345678901234567891,.7,10.0\n", label="last", width=1)
    assert samples.ids["id"].tolist() == ["007", "12345678901234567891"]
    assert (samples.labels.tolist(), samples.labels.dtype.kind) == ([3, 10], "i")
    assert read("x,y\n.5,01\n.7,1\n", label="y").labels.tolist() == ["01", "1"]
    assert read(".5 0 1\n.7 1 0\n", label="2-3").labels.tolist() == [1, 0]


def test_arrays_by_name(read):
    cube = np.arange(24.0).reshape(4, 2, 3)
    cell_array = np.array(LABELS, object)
    for content in [
        saved(np.savez, x=cube, other=VALUES, y=np.array(LABELS)),
        saved(scipy.io.savemat, {"x": cube, "other": VALUES, "y": cell_array}),
    ]:
        with pytest.raises(ValueError, match=r"'x' \(4, 2, 3\).*--array"):
            read(content)
        samples = read(array="x", label="y")
        np.testing.assert_array_equal(values(samples), cube.reshape(4, 6))
        assert samples.labels.tolist() == LABELS


def test_other_array_forms(read, path):
    records = np.rec.fromarrays(VALUES.T, names=["a", "b", "c"])
    for content in [
        saved(np.save, records),
        saved(scipy.io.savemat, {"s": {"x": VALUES, "title": "trees"}}, do_compression=True),
        saved(scipy.io.savemat, {"x": scipy.sparse.csc_array(VALUES)}),
    ]:
        np.testing.assert_array_equal(values(read(content)), VALUES)
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        file["x"] = VALUES.T
    np.testing.assert_array_equal(values(read(b"MATLAB 7.3" + path.read_bytes()[10:])), VALUES)


def test_a_matrix_is_read_beside_what_matlab_alone_can_read(read, data_dir, caplog):
    folder = data_dir("matlab")
    matrix = saved(scipy.io.savemat, {"x": VALUES, "options": {}})[128:]
    strings = (folder / "test_string_v7.mat").read_bytes()
    np.testing.assert_array_equal(values(read(strings + matrix)), VALUES)
    assert "'string_scalar', 'string_array'" in caplog.text
    basic = read((folder / "test_basic_v7.mat").read_bytes(), array="int16_array")
    expected = scipy.io.loadmat(folder / "test_basic_v7.mat")["int16_array"]
    np.testing.assert_array_equal(values(basic), expected)
    for name in ("test_string_v73.mat", "test_tables_v73.mat"):
        with pytest.raises(ValueError, match="no array of numbers"):
            read((folder / name).read_bytes())
    assert "'cat_3D'" in caplog.text


def test_objects_and_empty_arrays_of_version_7_3_are_no_data(read, path, caplog):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, kind, array in [
            ("s/x", "double", VALUES.T),
            ("t", "table", np.ones((2, 6), "u4")),
        ]:
            file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)
        file.create_dataset("none", data=[0, 0]).attrs["MATLAB_empty"] = 1
    start = b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM"  # as MATLAB 7.4 wrote it
    np.testing.assert_array_equal(values(read(start + path.read_bytes()[128:])), VALUES)
    assert "not a plain array: 't';" in caplog.text
    assert "none" not in caplog.text


def test_an_empty_struct_spoils_nothing(read):
    content = saved(scipy.io.savemat, {"x": VALUES, "options": {}, "none": np.zeros((0, 0))})
    np.testing.assert_array_equal(values(read(content)), VALUES)
    np.testing.assert_array_equal(values(read(gzip.compress(content))), VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\n\n", "no rows"),
        (b"x,y\n", "no rows"),
        (b'x,y\n1,2\n3,"4\n5,6\n', "row 3 opens a quote"),
        (PLAIN.encode() + b"\0\0", "NUL"),
        (bytes(range(256)), "binary"),
        (pickle.dumps(VALUES), "pickle"),
        (gzip.compress(gzip.compress(b"1,2")), "compressed"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "damaged"),
        (bz2.compress(CLEAN.encode())[:40] + bytes(99), "damaged"),
        (lzma.compress(CLEAN.encode())[:40] + bytes(99), "damaged"),
        (SAME["Parquet"][:-30], "cut short"),
        (saved(FRAME[:0].to_parquet), "no rows"),
        (rewritten(SAME["workbook"], {b"<sheet .*?/>": b""}), "no sheet"),
        (saved(np.save, np.array([{}])), "pickle"),
        (saved(np.savez, x=np.array([{}])), "pickle"),
        (saved(np.save, VALUES * 1j), "complex"),
        (saved(np.save, VALUES[:0]), "no rows"),
        (saved(np.save, VALUES)[:-8], "cut short"),
        (saved(np.savez, x=VALUES)[:-30], "cut short"),
        (saved(scipy.io.savemat, {"x": VALUES})[:-30], "cut short"),
        (workbook(data=SHEET)[:-30], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_a_file_too_large_for_memory_is_refused_but_npy_is_mapped(read, monkeypatch):
    assert 1e6 < _limits.free_memory() < np.inf
    monkeypatch.setattr(_limits, "free_memory", lambda: 100)
    for content in [
        CLEAN,
        saved(np.savez, x=VALUES),
        SAME["workbook"],
        SAME["gzip"],
        SAME["Parquet"],
    ]:
        with pytest.raises(MemoryError, match=r"needs about .* 100 bytes is free.*--stream"):
            read(content)
    assert isinstance(read(saved(np.save, VALUES)).source, np.memmap)


def test_random_tables_read_back_in_any_dialect(read):
    rng = np.random.default_rng(0)
    for _ in range(40):
        table = rng.normal(size=rng.integers(2, 7, 2)) * 10.0 ** rng.integers(-8, 8)
        delimiter, decimal = [",.", ";,", ";.", "\t.", "\t,", " .", " ,"][rng.integers(7)]
        frame = pandas.DataFrame(table).add_prefix("x")
        text = frame.to_csv(sep=delimiter, decimal=decimal, header=rng.random() < 0.5, index=False)
        np.testing.assert_array_equal(values(read(text)), table.astype(np.float32))


LONG = CLEAN + CLEAN.partition("\n")[2] * 30
STREAMED = {
    "labels": (LONG, SPECIES),
    "plain": (PLAIN * 40, {}),
    "UTF-16 with CRLF": (LONG.replace("\n", "\r\n").encode("utf-16"), SPECIES),
    "old Mac line ends": (LONG.replace("\n", "\r"), SPECIES),
    "decimal commas": ("Trees\n" + LONG.replace(",", ";").replace(".", ","), SPECIES),
    "line breaks in cells": (LONG.replace("oak tree", '"oak\ntree"'), SPECIES),
    "late comment": (PLAIN * 30 + "# more\n\n" + PLAIN, {}),
    "late typography": (PLAIN * 30 + PLAIN.replace("-", "\u2212"), {}),
    "late gap": (LONG + "9,,,,fir\n" * 60, SPECIES | {"skip_incomplete": True}),
    "late skip": (LONG + "Total,1,2,3,", SPECIES | {"skip": (range(126, 127),)}),
    "Western Windows": (LONG.encode("cp1252"), SPECIES),
    "last id like a sum": (LONG + "Sumatra,1.094,-0.4375,1320,fir", SPECIES),
    "last id a word for a mean": (LONG + "Mean Creek,1,2,3,fir", SPECIES),
    "empty end": (LONG + ",,,,\n" * 200, SPECIES),
}


@pytest.mark.parametrize("form", STREAMED)
def test_pieces_give_the_same_as_the_whole(pieces, monkeypatch, form):
    content, flags = STREAMED[form]
    (whole,) = pieces(content, False, width=3, **flags)
    for size in (299, 300, 417):
        monkeypatch.setattr(_delimited, "_PIECE_BYTES", size)
        parts = pieces(None, True, width=3, **flags)
        assert len(parts) > 1
        np.testing.assert_array_equal(np.vstack([x for p in parts for x in p]), values(whole))
        for name, ids in whole.ids.items():
            assert [x for part in parts for x in part.ids[name]] == ids.tolist()
        if whole.labels is not None:
            assert [x for part in parts for x in part.labels] == whole.labels.tolist()


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        (b"9,1,x,3,fir", "row 126, column 'width': 'x'"),
        (b"9,1,2,1,200,fir", "row 126 has 6 fields"),
        (b'9,1,2,3,"fir', "row 126 opens a quote"),
        (b"Total,135.6,-54.25,163703,", "--skip 126"),
        (b"Mean,1.09,-0.44,1320,\n" + b",,,,\n" * 200, "--skip 126"),
    ],
)
def test_a_fault_in_a_later_piece_has_the_files_row_number(pieces, monkeypatch, ending, message):
    monkeypatch.setattr(_delimited, "_PIECE_BYTES", 300)
    with pytest.raises(ValueError, match=message):
        pieces(LONG.encode() + ending, True, **SPECIES)


FORMULAS = np.array(["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "a;=1", "-12"], object)


def test_written_text_cannot_become_a_formula(tmp_path):
    numbers = np.full(len(FORMULAS), -0.1, np.float32)
    write_table(tmp_path / "out.csv", ["=name", "x"], [[FORMULAS, numbers]])
    header, *rows = csv.reader(io.StringIO((tmp_path / "out.csv").read_text()))
    assert header == ["'=name", "x"]
    assert all(text.startswith("'") for text, _ in rows[:-2])
    assert rows[-2:] == [["a;'=1", "-0.1"], ["-12", "-0.1"]]

    write_table(tmp_path / "out.xlsx", ["=name", "x"], [[FORMULAS, numbers]])
    texts, written = openpyxl.load_workbook(tmp_path / "out.xlsx").active.columns
    assert [(cell.value, cell.data_type) for cell in texts] == [
        (text, "s") for text in ["=name", *FORMULAS]
    ]
    assert written[1].value == -0.1


def test_a_repeated_heading_is_lengthened_until_it_is_unlike_all_others(tmp_path):
    fields = [Field(name, np.arange(1)) for name in ("error", "error_2", "error")]
    write_fields(tmp_path / "out.csv", [fields])
    assert (tmp_path / "out.csv").read_text() == "error_3,error_2,error\n0,0,0\n"
