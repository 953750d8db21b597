import codecs
import csv
import gzip
import io
import pickle
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from asx_jax.cli import _memory
from asx_jax.cli._tables import Layout, Roles, _delimited, choose_samples, read_tables, write_table

pandas = pytest.importorskip("pandas")
openpyxl = pytest.importorskip("openpyxl")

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
        roles = Roles(**{key: flags.pop(key) for key in vars(Roles()) if key in flags})
        tables = read_tables(path, Layout(**flags), {roles.label, *roles.id}, stream)
        chosen = choose_samples(tables, roles, np.dtype("float32"), width=width, names=names)
        return [samples.checked(skip_incomplete) for samples in chosen]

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


def joined(records, delimiter=",", quote=""):
    return "".join(delimiter.join(quote + x + quote for x in row) + "\n" for row in records)


def with_row(text, index, row):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:index], row + "\n", *lines[index:]])


SHEET = [RECORDS[0]] + [[r[0], *map(float, r[1:4]), r[4]] for r in RECORDS[1:]]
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
    "workbook of texts": workbook(data=list(csv.reader(io.StringIO(GERMAN), delimiter=";"))),
    "untidy workbook": workbook(
        notes=[["Measured in May"]], data=[[], [None, "Trees"], [], *([None, *r] for r in SHEET)]
    ),
}
SETTLED = {
    "code page": (
        ("# Деревья\n".encode("cp1251") + CLEAN.encode("cp1252")),
        "row 1 .* --encoding",
        {"encoding": "cp1252"},
    ),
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


def test_other_text_names_the_obstacle_and_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"row 2 has 'café'.*'io' extra"):
        read(CLEAN)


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
        (gzip.compress(b"1,2", mtime=0), "compressed"),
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
    assert 1e6 < _memory.free_memory() < np.inf
    monkeypatch.setattr(_memory, "free_memory", lambda: 100)
    for content in [CLEAN, saved(np.savez, x=VALUES), SAME["workbook"]]:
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
        (b"9,1,2,3,f\xf6hre", "row 126 is not utf-8"),
        (b'9,1,2,3,"fir', "row 126 opens a quote"),
        (b"Total,1,2,3,", "--skip 126"),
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
