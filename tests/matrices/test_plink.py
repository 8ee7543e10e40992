"""`open_bed`, with bed-reader as the reference."""

import pickle
import re

import bed_reader
import numpy as np
import pandas as pd
import pytest
from genotypes import calls, imputed, written

import jsp
from jsp.estimators import SparsePolyakRegressor
from jsp.matrices import hstack, open_bed


@pytest.fixture
def path(tmp_path):
    written(tmp_path / "study.bed", calls(38, 120))
    return tmp_path / "study.bed"


def agrees_with_bed_reader(X, path):
    with bed_reader.open_bed(path) as bed:
        np.testing.assert_allclose(X, imputed(bed.read(dtype="float64")), rtol=1e-14)
        for ours, theirs in [
            (X.names, bed.sid),
            (X.chromosomes, bed.chromosome),
            (X.positions, bed.bp_position),
            (X.alleles, bed.allele_1),
            (X.other_alleles, bed.allele_2),
            (X.sample_ids, bed.iid),
            (X.family_ids, bed.fid),
        ]:
            assert ours.tolist() == theirs.tolist()


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 37])
def test_the_calls_are_those_of_bed_reader_for_any_number_of_samples(n, tmp_path):
    X = written(tmp_path / "a.bed", calls(n, 30, missing=0.2))
    agrees_with_bed_reader(X, tmp_path / "a.bed")


@pytest.mark.parametrize("name", ["example", "example-missing"])
def test_real_files(name, real_file):
    path = real_file(f"{name}.bed")
    X = open_bed(path)
    agrees_with_bed_reader(X, path)
    assert set(np.nan_to_num(X.phenotypes)) == ({0} if "missing" in name else {1, 2})


def test_any_of_the_three_files_or_their_stem_names_the_data_set(tmp_path):
    wanted = np.asarray(written(tmp_path / "chr1.qc.bed", calls(9, 5)))
    for name in "chr1.qc", "chr1.qc.bim", "chr1.qc.fam":
        np.testing.assert_array_equal(open_bed(str(tmp_path / name)), wanted)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\t", " "),
        lambda text: text.replace(" ", "\t"),
        lambda text: re.sub("[ \t]", "  \t ", text),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text.rstrip("\n"),
        lambda text: " " + text.replace("\n", " \n") + "\n\n",
        lambda text: text.replace("\t1000\t", "\t1e+03\t"),
    ],
    ids=["spaces", "tabs", "padded", "windows", "mark", "blank lines", "from R"],
)
def test_text_files_read_alike_however_they_were_saved(change, path):
    clean = open_bed(path)
    for file in path.with_suffix(".bim"), path.with_suffix(".fam"):
        file.write_bytes(change(file.read_text()).encode())
    X = open_bed(path)
    for name in "names", "chromosomes", "positions", "other_alleles", "family_ids":
        assert getattr(X, name).tolist() == getattr(clean, name).tolist()
    np.testing.assert_array_equal(X.phenotypes, clean.phenotypes)


def test_ids_stay_text_and_a_variant_with_no_name_gets_its_place(tmp_path):
    written(tmp_path / "a.bed", calls(3, 2), sid=[".", "007"])
    (tmp_path / "a.fam").write_text(
        "0 007 0 0 0 -9\n0 lane#2 0 0 0 NA\n0 Zoë 0 0 0 1.5\n", "utf-8"
    )
    X = open_bed(tmp_path / "a.bed")
    assert X.sample_ids.tolist() == ["007", "lane#2", "Zoë"]
    assert X.names.tolist() == ["1:1000", "007"]
    np.testing.assert_array_equal(X.phenotypes, [np.nan, np.nan, 1.5])


def lines(change):
    return lambda data: b"".join(change(data.splitlines(keepends=True)))


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".bed", lambda data: data[:-7], "truncated"),
        (".bed", lambda data: data[:2], "truncated"),
        (".bed", lambda data: b"", "truncated"),
        (".bed", lambda data: b"chr1\t10\t20\n", "magic number"),
        (".bed", lambda data: data[:2] + b"\0" + data[3:], "sample-major"),
        (".bim", lines(lambda rows: rows[:-1]), "holds 120 variants"),
        (".bim", lines(lambda rows: rows + rows[:1]), "holds 120 variants"),
        (".bim", lambda data: b"CHR SNP CM BP A1 A2\n" + data, "no header"),
        (".bim", lambda data: data.replace(b"\tG\n", b"\n"), "6 fields"),
        (".bim", lambda data: data.replace(b"rs7\t", b"rs 7\t"), "row 8"),
        (".fam", lines(lambda rows: rows[:-4]), "37 to 40 samples"),
        (".fam", lines(lambda rows: rows[:-1]), "more than the 37 samples"),
        (".fam", lines(lambda rows: rows + rows[:1]), "fewer than the 39 samples"),
        (".fam", lambda data: b"", "empty"),
        (".fam", lambda data: data.decode().encode("utf-16"), "cannot be read"),
    ],
)
def test_a_damaged_file_is_named_with_the_cause(suffix, change, message, path):
    file = path.with_suffix(suffix)
    file.write_bytes(change(file.read_bytes()))
    with pytest.raises(ValueError, match=message) as error:
        open_bed(path)
    assert str(file) in str(error.value)


def test_a_missing_file_is_named(path):
    path.with_suffix(".fam").unlink()
    with pytest.raises(FileNotFoundError, match=r"study\.fam"):
        open_bed(path)


def test_a_file_that_is_rewritten_is_not_read_as_the_old_one(path):
    X = open_bed(path)
    written(path, calls(50, 120))
    with pytest.raises(ValueError, match=r"study\.bed has changed"):
        np.asarray(X)


@pytest.mark.parametrize(
    "call",
    [
        lambda X, y: SparsePolyakRegressor().fit(X, y),
        lambda X, y: jsp.losses.squared(X, y),
        lambda X, y: jsp.losses.cox(X, abs(y), y > 0),
        lambda X, y: hstack([y, X]),
    ],
)
def test_values_for_other_samples_are_refused(call, path):
    X, y = open_bed(path), np.linspace(-1, 1, 38)
    with pytest.raises(
        ValueError, match=r"has 37 rows, but X from .*study\.bed has 38"
    ):
        call(X, y[1:])
    with pytest.raises(
        ValueError, match=r"study\.bed have their .* order: row 2 is 'id10'"
    ):
        call(X, pd.Series(y, X.sample_ids).sort_index())


def test_files_and_tables_are_stacked_only_with_the_same_samples(path, tmp_path):
    X = open_bed(path)
    other = written(tmp_path / "b.bed", calls(38, 4), iid=X.sample_ids[::-1].tolist())
    with pytest.raises(ValueError, match=r"one from .*study.* another from .*b\.bed"):
        hstack([X, other])
    assert hstack([X, other[::-1]]).shape == (38, 124)
    with pytest.raises(ValueError, match="in another order"):
        hstack([pd.DataFrame({"IID": other.sample_ids, "age": 1.0}), X])


def test_ids_are_checked_however_a_table_holds_them(path, tmp_path):
    X = open_bed(path)
    y = pd.Series(1.0, X.sample_ids)
    pairs = pd.MultiIndex.from_arrays(
        [X.family_ids, X.sample_ids], names=["FID", "IID"]
    )
    assert hstack([y.set_axis(pairs), X]).shape[0] == len(X)
    for wrong in [
        y[1:21],
        y[18:].rename_axis("IID"),
        y.set_axis(pairs)[19::-1],
        pd.DataFrame({"#IID": [*X.sample_ids[:19], "stranger"]}),
    ]:
        with pytest.raises(ValueError, match=r"Match them by X\.sample_ids"):
            hstack([wrong, X[:20]])
    X = written(tmp_path / "n.bed", calls(12, 4), iid=[f"{i:03}" for i in range(1, 13)])
    for right in pd.DataFrame({"IID": range(4, 13)}), pd.Series(range(12))[3:]:
        assert hstack([right, X[3:]]).shape == (9, 5)


def test_columns_are_taken_by_a_name_that_only_one_has(tmp_path):
    X = written(tmp_path / "a.bed", calls(12, 4), sid=["a", "b", "c", "a"])
    np.testing.assert_array_equal(X[:, ["c", "b"]], np.asarray(X)[:, [2, 1]])
    with pytest.raises(ValueError, match=r"'a', but the columns \[0, 3\] share it"):
        X[:, ["a"]]


def test_a_pickle_holds_the_path_and_not_the_calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = written("a.bed", calls(4000, 200))[:5]
    stored = pickle.dumps(X)
    monkeypatch.chdir(tmp_path.parent)
    assert len(stored) < (tmp_path / "a.bed").stat().st_size / 2
    np.testing.assert_array_equal(pickle.loads(stored), X)
