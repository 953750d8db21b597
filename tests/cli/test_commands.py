import csv
import functools
import importlib.util
import io
import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import asx_jax as asx
from asx_jax import _limits
from asx_jax.cli import _describe
from asx_jax.cli._tables import _delimited
from asx_jax.model._checkpoint import Checkpoint

ROOT = Path(__file__).parents[2]
PINNED = ROOT / "tests" / "io" / "version_1"
POINTS = np.load(PINNED / "answers.npz")["points"]
SIDES = np.where(POINTS[:, 0] > 0, "east", "west")
FIT = "-p 6 --sphere stereographic --max-simplices 4"


@pytest.fixture(autouse=True)
def _files(run):
    for name in ("model", "classifier", "prior", "checkpoint"):
        shutil.copy(PINNED / f"{name}.asx", name)
    np.save("points.npy", POINTS)
    rows = [[f"=p{i}", *map(str, row), SIDES[i]] for i, row in enumerate(POINTS)]
    write("points.csv", [["id", "x", "y", "z", "side"], *rows])


@pytest.fixture(scope="module")
def model():
    return asx.fit(jax.random.key(0), POINTS, 6, "stereographic", max_simplices=4)


def write(name, rows):
    Path(name).write_text("".join(",".join(row) + "\n" for row in rows))


def columns(text, delimiter=","):
    names, *rows = csv.reader(io.StringIO(text), delimiter=delimiter)
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def numbers(table, prefix):
    return np.stack([x.astype("f4") for name, x in table.items() if name.startswith(prefix)], 1)


def assert_saved(name, expected):
    pairs = zip(jax.tree.leaves(asx.load(name)), jax.tree.leaves(expected), strict=True)
    for leaf, other in pairs:
        np.testing.assert_array_equal(leaf, other)


def python(*arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *arguments], env=environment, text=True, **pipes)


@pytest.mark.parametrize("stream", ["", "--stream"])
@pytest.mark.parametrize("file", ["points.npy", "points.npz", "points.txt"])
def test_fit_gives_the_librarys_model_with_no_extra(run, monkeypatch, model, file, stream):
    np.savez("points.npz", POINTS)
    np.savetxt("points.txt", POINTS)
    monkeypatch.setattr(_delimited, "_PIECE_BYTES", 1000)
    for extra in ("pandas", "openpyxl", "matplotlib", "sklearn"):
        monkeypatch.setitem(sys.modules, extra, None)
    before = set(os.listdir())
    out = run(f"fit {file} -o new {FIT} {stream}").out
    assert_saved("new", model)
    assert set(os.listdir()) == before | {"new"}
    error = np.sqrt(np.sum((asx.reconstruct(model, POINTS) - POINTS) ** 2, axis=1).mean())
    assert f"root mean square {error:.4g}" in out
    assert len(columns(run(f"project new {file} {stream}").out)["simplex"]) == len(POINTS)


def test_fit_keeps_the_names_and_says_what_it_left_out(run, model):
    with open("points.csv", "a") as file:
        file.write("last,1,,3,east\n")
    assert "--skip-incomplete" in run("fit points.csv -o new --ignore side", 1).err
    err = run(f"fit points.csv -o new {FIT} --ignore side --skip-incomplete").err
    assert "column 'id'" in err
    assert "1 incomplete row: 102" in err
    assert asx.load("new").feature_names == ("x", "y", "z")
    assert_saved("new", model)


def test_fit_asks_which_way_a_wide_table_lies(run, model):
    np.save("turned.npy", POINTS.T)
    assert "--samples-in columns" in run("fit turned.npy -o new", 1).err
    run(f"fit turned.npy -o new {FIT} --samples-in columns")
    assert_saved("new", model)


def test_ctrl_c_keeps_the_checkpoint_and_the_old_model(run, monkeypatch, model, request):
    def save_and_stop(self, state, save=Checkpoint.save):
        save(self, state)
        signal.raise_signal(signal.SIGINT)

    line = f"fit points.npy -o model {FIT} --checkpoint run"
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job may ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        assert "again to resume from run" in run(line, 130).err
    assert Path("model").read_bytes() == (PINNED / "model.asx").read_bytes()
    assert "converged" not in run("info run").out
    assert "different key" in run(f"{line} --seed 1", 1).err
    assert "resuming" in run(line).err
    assert_saved("model", model)


def test_a_job_too_large_for_memory_is_refused_at_once(run, monkeypatch):
    monkeypatch.setattr(_limits, "free_memory", lambda: 1e6)
    np.lib.format.open_memmap("large.npy", "w+", "f4", (100_000, 10))[0] = np.nan  # never read
    err = run("fit large.npy -o new", 1).err
    assert all(
        part in err for part in ("100,000 rows", "MB of memory", "1.0 MB is free", "--stream")
    )
    assert "--max-rows" in run("fit large.npy -o new --stream", 1).err
    err = run("fit large.npy -o new --fill-gaps", 1).err
    assert "--max-rows" in err
    assert "--stream" not in err  # it would be refused


@pytest.mark.slow
def test_a_label_column_trains_a_classifier_and_project_predicts(run):
    out = run("fit points.csv -o new --label side -p 4").out
    assert "2 ('east', 'west')" in out
    train, test = _describe.split(SIDES, 0)
    other = asx.fit_classifier(jax.random.key(0), POINTS[train], SIDES[train], 4)
    assert f"{np.mean(asx.classify(other, POINTS[test]) == SIDES[test]):.1%} on 20 rows" in out
    expected = asx.fit_classifier(jax.random.key(0), POINTS, SIDES, 4)
    assert_saved("new", expected)
    _, out, err = run("project new points.csv --label side")
    table, predicted = columns(out), asx.classify(expected, POINTS)
    assert table["prediction"].tolist() == predicted.tolist()
    assert table["label"].tolist() == SIDES.tolist()
    assert f"accuracy {np.mean(predicted == SIDES):.1%}" in err
    distances = asx.class_distances(expected, POINTS).sq_distance
    np.testing.assert_array_equal(numbers(table, "sq_distance_"), distances)


def test_project_writes_enough_to_rebuild_each_row(run):
    model = asx.load("model")
    table = columns(run("project model points.csv --reconstruct").out)
    assert table["id"][0] == "'=p0"
    assert table["row"].tolist() == [str(row) for row in range(2, 102)]
    np.testing.assert_array_equal(table["simplex"].astype(int), asx.encode(model, POINTS).simplex)
    weights = numbers(table, "weight_")
    vertices = np.stack([table[f"vertex_{i + 1}"] for i in range(weights.shape[1])], 1)
    np.testing.assert_array_equal(vertices != "", model.complex.mask[table["simplex"].astype(int)])
    corners = np.asarray(model.complex.bases)[np.where(vertices == "", "0", vertices).astype(int)]
    on_sphere = np.einsum("nk,nkd->nd", weights, corners)
    on_sphere /= np.linalg.norm(on_sphere, axis=1, keepdims=True)  # the model is stereographic
    rebuilt = asx.from_sphere(model.sphere, on_sphere, table["length"].astype("f4"))
    np.testing.assert_allclose(numbers(table, "reconstructed_"), rebuilt, atol=1e-5)
    error = np.linalg.norm(rebuilt - POINTS, axis=1)
    np.testing.assert_allclose(table["error"].astype(float), error, atol=1e-5)


def test_project_matches_names_and_writes_every_format(run):
    pandas = pytest.importorskip("pandas")
    write("turned.csv", [x.split(",")[::-1] for x in Path("points.csv").read_text().split()])
    expected = columns(run("project model points.npy").out)["error"].astype("f4")
    for name, read in [
        ("out.csv", pandas.read_csv),
        ("out.TSV", pandas.read_table),
        ("out.xlsx", pandas.read_excel),
        ("out.npz", lambda name: dict(np.load(name))),
    ]:
        assert "100 rows" in run(f"project model turned.csv -o {name}").out
        np.testing.assert_array_equal(np.asarray(read(name)["error"], "f4"), expected)
        assert list(read(name)["side"]) == SIDES.tolist()


def test_a_late_fault_leaves_the_old_output(run, monkeypatch):
    monkeypatch.setattr(_delimited, "_PIECE_BYTES", 1000)
    Path("out.csv").write_text("old")
    with open("points.csv", "a") as file:
        file.write("last,1,two,3,east\n")
    assert "points.csv: row 102" in run("project model points.csv --stream -o out.csv", 1).err
    assert Path("out.csv").read_text() == "old"


def test_sample_gives_the_librarys_rows(run, monkeypatch):
    expected = asx.sample(jax.random.key(7), asx.load("model"), 20)
    table = columns(run("sample model -n 20 --seed 7").out)
    assert list(table) == ["x", "y", "z"]
    np.testing.assert_array_equal(numbers(table, ""), expected)
    monkeypatch.setattr("asx_jax.cli._saved._BATCH_VALUES", 20 * 6)
    run("sample model -n 50 --seed 7 -o out.npy")
    np.testing.assert_array_equal(np.load("out.npy")[:20], expected)
    assert len(np.unique(np.load("out.npy"), axis=0)) == 50


def test_a_float64_file_is_used_in_float64(run):
    wide = jax.tree.map(lambda x: np.array(x, float) if x.dtype == "f4" else x, asx.load("model"))
    asx.save("wide", wide)
    _, out, err = run("info wide")
    assert ("float64" in out, err, jax.config.jax_enable_x64) == (True, "", False)


@pytest.mark.parametrize(
    ("file", "facts"),
    [
        ("model", ["kind: model", "3 ('x', 'y', 'z')", "stereographic", "bases: 6"]),
        ("classifier", ["kind: classifier", "'east', 'west'", "bases: 4 for each class"]),
        ("prior", ["kind: pose prior", "joints: 3", "skeleton: none"]),
        ("checkpoint", ["kind: checkpoint", "bases: 6"]),
    ],
)
def test_info(run, file, facts):
    out = " ".join(run(f"info {file}").out.split())
    assert [fact for fact in facts if fact not in out] == []


def test_info_shows_a_priors_skeleton(run):
    asx.save("default", asx.pose.default_prior())
    chains = [line.split()[-1::-2] for line in run("info default").out.splitlines() if ">" in line]
    shown = {(b, a) for chain in chains for a, b in itertools.pairwise(chain) if b != "skeleton:"}
    names = asx.pose.H36M.names
    assert shown == {(names[p], names[j]) for j, p in enumerate(asx.pose.H36M.parents) if j}


def test_bases_are_written_in_the_datas_units_under_its_names(run):
    expected = asx.data_complex(asx.load("model")).bases
    table = columns(run("bases model").out)
    assert list(table) == ["x", "y", "z"]
    np.testing.assert_array_equal(numbers(table, ""), expected)
    assert "6 bases" in run("bases model -o out.npy").out
    np.testing.assert_array_equal(np.load("out.npy"), expected)


def test_a_classifiers_bases_follow_their_classes(run):
    classifier, (_, out, err) = asx.load("classifier"), run("bases classifier")
    table, bases = columns(out), np.asarray(classifier.complexes.bases).reshape(2, -1, 3)
    assert table.pop("class").tolist() == np.repeat(["east", "west"], bases.shape[1]).tolist()
    directions = bases / np.linalg.norm(bases, axis=-1, keepdims=True)
    np.testing.assert_allclose(numbers(table, ""), directions.reshape(-1, 3), atol=1e-6)
    assert "directions" in err


def test_project_gives_a_weight_for_each_basis(run):
    table = columns(run("project model points.csv --basis-weights").out)
    expected = np.zeros((len(POINTS), 6), "f4")
    for slot, weights in enumerate(numbers(table, "weight_").T, 1):
        (used,) = np.nonzero(table[f"vertex_{slot}"] != "")
        expected[used, table[f"vertex_{slot}"][used].astype(int)] = weights[used]
    np.testing.assert_array_equal(numbers(table, "basis_"), expected)
    assert "basis_0" in table


def test_plot_writes_a_picture_with_or_without_rows(run):
    pytest.importorskip("matplotlib")
    run("plot model points.csv -o new.png")
    assert Path("new.png").read_bytes().startswith(b"\x89PNG")
    run("plot prior -o new.svg")
    assert "principal axis 1" in Path("new.svg").read_text()


def test_the_summary_has_the_worst_column_and_an_error_on_held_out_rows(run, model):
    out = run(f"fit points.csv -o new {FIT} --ignore side").out
    missed = np.mean((asx.reconstruct(model, POINTS) - POINTS) ** 2, axis=0) / POINTS.var(axis=0)
    assert re.search(f"worst column: +'{'xyz'[missed.argmax()]}'.*{missed.max():.2%} of its", out)
    train, test = _describe.split(np.zeros(len(POINTS)), 0)
    other = asx.fit(jax.random.key(0), POINTS[train], 6, "stereographic", max_simplices=4)
    error = np.sqrt(np.sum((asx.reconstruct(other, POINTS[test]) - POINTS[test]) ** 2) / 20)
    assert re.search(f"held out: +root mean square {error:.4g} .* on 20 rows.* 80 others", out)
    assert "held out" not in run(f"fit points.npy -o new {FIT} --no-held-out").out


@pytest.mark.parametrize("sizes", [[1] * 5 + [40], [3, 50, 7], [100_000, 500]])
def test_held_out_rows_are_apart_and_leave_every_class_some(sizes):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    train, test = _describe.split(labels, 0)
    assert not set(train) & set(test)
    assert set(labels[train]) == set(labels)
    assert len(train) <= 16_384
    assert len(test) == pytest.approx(min(len(labels) / 5, 2048), abs=2)


def test_ctrl_c_while_measuring_says_that_the_model_is_saved(run, monkeypatch, model):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("asx_jax.cli._fit.held_out", stop)
    assert "new is saved" in run(f"fit points.npy -o new {FIT}", 130).err
    assert_saved("new", model)


@pytest.mark.parametrize(
    ("change", "flags", "advice"),
    [
        pytest.param(
            lambda x: x * [1, 1000, 1],
            "",
            "column 'y' holds .* pass --standardize$",
            marks=pytest.mark.slow,
        ),
        (lambda x: np.where(np.arange(100)[:, None] == 70, -9999, x), "", "row 73 lies .*--skip"),
        (lambda x: np.where(np.arange(100)[:, None] == 70, -9999, x), "--stream", "row 73 lies"),
        (
            lambda x: np.where(np.arange(300).reshape(100, 3) == 211, -9999, x),
            "--standardize",
            "row 73, column 'y' .* pass --missing=-9999$",
        ),
        (lambda x: np.c_[x[:, :2], 500_000 + 7 * np.arange(100)], "", "'z' looks .* --ignore z,"),
        pytest.param(
            lambda x: x,
            "--max-steps 1",
            "raise --max-steps, or pass --tolerance 0 ",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_warning_names_the_files_row_or_column_and_the_flag(
    run, monkeypatch, change, flags, advice
):
    monkeypatch.setattr(_delimited, "_PIECE_BYTES", 1000)
    rows = [[f"p{i}", *map(str, row)] for i, row in enumerate(change(POINTS))]
    write("odd.csv", [["id", "x", "y", "z"], *rows[:9], ["gap", "", "", ""], *rows[9:]])
    err = run(f"fit odd.csv -o new {FIT} --skip-incomplete {flags}").err
    assert len(re.findall(f"^asx-jax: note: .*{advice}", err, re.MULTILINE)) == 1, err


def test_standardize_and_starts_reach_both_fits(run, monkeypatch, model):
    seen = []
    monkeypatch.setattr(
        asx, "fit", lambda *_, **options: seen.append(options) or model, raising=False
    )
    run(f"fit points.npy -o new {FIT} --standardize --starts 2")
    assert [(options["standardize"], options["num_starts"]) for options in seen] == [(True, 2)] * 2


@pytest.mark.slow
def test_tune_without_a_label_finds_the_sources_and_draws_the_curve(run):
    rng = np.random.default_rng(0)
    mixtures = rng.dirichlet([0.3] * 4, 500) @ rng.random((4, 20))
    np.save("mixed.npy", mixtures + rng.normal(0, 0.01, mixtures.shape))
    out = run("fit mixed.npy -o new --tune -p 8 --sphere normalize --no-held-out").out
    assert "--bases 4 (the elbow)" in out
    assert asx.load("new").complex.bases.shape == (4, 20)
    has_matplotlib = importlib.util.find_spec("matplotlib") is not None
    assert Path("new-tuning.png").exists() == has_matplotlib


def test_tune_keeps_the_flags_given_and_prints_those_that_repeat_its_fit(run):
    out = run("fit points.csv -o new --label side --tune -p 4 --sphere center --whole-hull").out
    flags = re.search("tuned: +(.*)", out)[1]
    assert all(given in flags for given in ("--sphere center", "--bases 4", "--whole-hull"))
    assert "the best of 6" in out
    run(f"fit points.csv -o again --label side --no-held-out {flags}")
    assert_saved("new", asx.load("again"))


@pytest.mark.exhaustive
def test_demo_with_and_without_matplotlib(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.figure", None)
        out = run("demo").out
    assert "Betti numbers: 1, 2, 1 " in out
    assert "'plot' extra" in out
    pytest.importorskip("matplotlib")
    run("demo")
    assert Path("asx-jax-demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("fit points.npy", 2, "-o/--output"),
        ("fit points.npy -o new -p 0", 2, "whole number from 1"),
        ("fit points.npy -o new --radius nan", 2, "above 0"),
        ("fit points.csv -o new --skip 5-2", 2, "such as 1-3"),
        ("fit points.csv -o new --delimiter ;;", 2, "one character"),
        ("fit absent.csv -o new", 1, "absent.csv: No such file"),
        ("fit points.npy -o absent/new", 1, "No such folder"),
        ("fit points.npy -o ./points.npy", 1, "would destroy points.npy"),
        ("fit points.npy -o new --checkpoint new", 1, "would destroy new"),
        ("fit points.npy -o new --checkpoint model", 1, "not a checkpoint"),
        ("fit points.npy -o new --sheet 1", 1, "--sheet does not apply"),
        ("fit points.npy -o new --nonnegative", 1, "needs --sphere normalize"),
        ("fit points.npy -o new --whole-hull", 1, "--label"),
        ("fit points.npy -o new --no-prune --simplex-penalty 0", 1, "--simplex-penalty is for"),
        ("fit points.csv -o new", 1, "--label side"),
        ("fit points.csv -o new --label side --stream", 1, "--stream does not go with"),
        ("fit points.csv -o new --label x --ignore side", 1, "does not hold classes"),
        ("fit model -o new", 1, "a saved model, not a table"),
        ("project points.csv model", 1, "points.csv is not a valid asx_jax file"),
        ("project model points.csv -o points.csv", 1, "would destroy"),
        ("project model points.csv -o new", 1, "must end in"),
        ("project prior points.npy", 1, "3 features but the model has 9"),
        ("project classifier points.npy --reconstruct", 1, "needs a model"),
        ("project checkpoint points.npy", 1, "is a checkpoint"),
        ("project classifier points.npy --basis-weights", 1, "--basis-weights needs a model"),
        ("fit points.npy -o new --curve a.png", 1, "--curve is for --tune"),
        ("bases model -o model", 1, "must end in"),
        ("plot model points.csv -o new.txt", 1, "must end in"),
        ("plot classifier -o new.png", 1, "needs a model"),
        ("sample classifier", 1, "needs a model"),
        ("sample model -n 2e6 -o new.xlsx", 1, "a sheet cannot hold"),
        ("demo -o new", 1, "must end in"),
    ],
)
def test_a_mistake_gets_its_cause_and_changes_no_file(run, line, status, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in run(line, status).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    Path("points.parquet").write_bytes(b"PAR1\x15")
    assert "'io' extra" in run("fit points.parquet -o new", 1).err


def test_help_imports_neither_jax_nor_numpy():
    out, imports = python("-X", "importtime", "-m", "asx_jax", "fit", "--help").communicate()
    assert "--checkpoint FILE" in out
    assert not {"jax", "numpy"} & set(imports.split())


@pytest.mark.slow
def test_a_new_process_samples_and_stops_quietly_when_its_reader_does():
    with python("-m", "asx_jax", "sample", "model", "-n", "20000") as process:
        assert process.stdout.readline() == "x,y,z\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)


@pytest.mark.parametrize(
    ("folder", "file", "flags", "num_rows"),
    [
        ("semeion", "semeion.data", "--columns 1-256", 1593),
        ("cmu_mocap", "cmu_poses.npz", "--array poses", 60200),
    ],
)
@pytest.mark.exhaustive
def test_real_data_fits_and_reconstructs_in_a_new_process(
    run, data_dir, folder, file, flags, num_rows
):
    if not (path := data_dir(folder) / file).exists():
        pytest.skip(f"no {file}")
    Path(file).symlink_to(path)
    run(f"fit {file} -o new -p 100 {flags}")
    line = f"-m asx_jax project new {file} --reconstruct -o out.npz {flags}"
    with python(*line.split()) as process:
        assert process.wait() == 0, process.stderr.read()
    rows = np.loadtxt(file)[:, :256] if folder == "semeion" else np.load(file)["poses"]
    rows = rows.reshape(num_rows, -1).astype(float)
    squares = np.sum((np.load("out.npz")["reconstructed"] - rows) ** 2)
    # The complex must beat the best flat subspace of its simplices' mean dimension.
    dimension = round(float(asx.load("new").complex.dimensions.mean()))
    assert squares < np.sum(np.linalg.svdvals(rows - rows.mean(axis=0))[dimension:] ** 2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache only there")
def test_a_second_process_gives_the_librarys_model_from_the_cache(monkeypatch, tmp_path, model):
    for name in ("ASX_JAX_NO_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    kept = []
    for output in ("first", "second"):
        with python(
            *f"-m asx_jax fit points.npy -o {output} {FIT} --no-held-out".split()
        ) as process:
            assert (process.communicate()[1], process.returncode) == ("", 0)
        assert_saved(output, model)
        kept.append({path: path.stat().st_mtime for path in (tmp_path / "asx-jax").iterdir()})
    assert kept[0] == kept[1]
    assert any(path.name.startswith("trace-") for path in kept[0])


def test_the_manual_names_every_flag(run):
    manual = (ROOT / "docs" / "cli.md").read_text()
    for command in ("fit", "project", "bases", "plot", "sample", "info", "demo"):
        words = run(f"{command} --help").out.split()
        flags = {word.rstrip(",:;)]") for word in words if word.startswith("--")}
        assert [flag for flag in flags if flag not in manual] == []


@pytest.mark.slow
def test_info_gives_the_step_of_a_checkpoint_of_several_starts(run):
    steps = "--max-steps 7 --tolerance 0"
    run(f"fit points.npy -o new {FIT} --starts 2 {steps} --checkpoint run --no-held-out")
    facts = " ".join(run("info run").out.split())
    assert "bases: 6 steps: 7 settings:" in facts


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_while_writing_leaves_nothing_behind(run, monkeypatch, request, name):
    number = signal.Signals[name]
    request.addfinalizer(
        functools.partial(signal.signal, number, signal.signal(number, signal.SIG_DFL))
    )
    Path("out.csv").write_text("old")
    before = sorted(os.listdir())
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(number))
    run("bases model -o out.csv", 128 + number)
    assert (sorted(os.listdir()), Path("out.csv").read_text()) == (before, "old")
    assert signal.getsignal(number) == signal.SIG_DFL


@pytest.mark.parametrize("name", ["out.csv", "out.npy", "out.npz", "out.xlsx"])
def test_a_file_size_limit_names_the_file_and_leaves_nothing_behind(run, monkeypatch, name):
    resource = pytest.importorskip("resource")
    limits, before = resource.getrlimit(resource.RLIMIT_FSIZE), sorted(os.listdir())
    rows = np.random.default_rng(0).random((100_000, 3))
    monkeypatch.setattr("asx_jax.cli._saved._draw", lambda *_: iter([rows]))
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        err = run(f"sample model -n {len(rows)} -o {name}", 1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert err == f"asx-jax: error: {name}: File too large\n"
    assert sorted(os.listdir()) == before
