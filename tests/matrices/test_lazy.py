"""`lazy`, `hstack` and the streamed kernels, against NumPy on the whole array."""

import threading
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import zarr
from genotypes import as_int8, calls, counted_passes, imputed, written

import jsp
from jsp._matrices import together
from jsp._matrices.streaming import arrays, streamed
from jsp._utils import progress
from jsp.estimators import SparsePolyakRegressor
from jsp.matrices import hstack, lazy

N, D = 45, 130
CALLS = np.array(calls(N, D, missing=0.1))
CALLS[:, 3], CALLS[:, 4], CALLS[::2, 4] = np.nan, 2, np.nan
DENSE = imputed(CALLS)


class OnlySlices:
    def __init__(self, array):
        self.shape, self._array = array.shape, array

    def __getitem__(self, key):
        assert all(isinstance(each, slice) for each in key)
        return self._array[key]


def mapped(folder):
    np.save(folder / "a.npy", as_int8(CALLS))
    return np.load(folder / "a.npy", mmap_mode="r")


def in_hdf5(folder, **options):
    return h5py.File(folder / "a.h5", "w").create_dataset("X", data=CALLS, **options)


STORES = {
    "bed": lambda folder: written(folder / "a.bed", CALLS),
    "map": lambda folder: lazy(mapped(folder), missing=-127),
    "by column": lambda _: lazy(np.asfortranarray(as_int8(CALLS)), missing=-127),
    "big-endian": lambda _: lazy(as_int8(CALLS).astype(">i4"), missing=-127),
    "float16": lambda _: lazy(CALLS.astype(np.float16), missing=np.nan),
    "slices": lambda _: lazy(OnlySlices(as_int8(CALLS)), missing=-127),
    "zarr": lambda _: lazy(zarr.array(as_int8(CALLS), chunks=(20, 25)), missing=-127),
    "h5py": lambda folder: lazy(in_hdf5(folder), missing=np.nan),
    "h5py chunks": lambda folder: lazy(in_hdf5(folder, chunks=(7, 9)), missing=np.nan),
}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(streamed, "_TILE", 17 * N)
    monkeypatch.setattr(streamed, "_DECODED", (0, 0))
    monkeypatch.setattr(arrays, "_BAND_BYTES", (10 * N, 400 * N))
    monkeypatch.setattr(arrays, "_KEPT_BYTES", 30 * N)


@pytest.mark.parametrize("name", STORES)
def test_every_store_and_view_of_it_acts_as_the_array(name, tmp_path):
    X, rng = STORES[name](tmp_path), np.random.default_rng(0)
    for rows in slice(None), rng.integers(N, size=60), [7, 2, 2], rng.random(N) < 0.5:
        for columns in rng.permutation(D)[:12], slice(None), slice(None, None, -3):
            view, dense = X[rows, columns], DENSE[rows][:, columns]
            (n, d), shift = dense.shape, rng.normal(size=dense.shape[1])
            assert view.shape == (n, d) == (len(view), len(view.names))
            r, theta = rng.normal(size=(3, n)), rng.normal(size=d)
            np.testing.assert_allclose(r @ view, r @ dense, atol=1e-4)
            np.testing.assert_allclose(view @ theta, dense @ theta, atol=1e-12)
            np.testing.assert_allclose(view, dense, rtol=1e-14)
            moved = view._matrix().less(shift).foreseeing(r[:2], r[1:])
            for some in r[1:2], r:
                np.testing.assert_allclose(
                    [moved.correlate(some), moved.correlate_squares(some)],
                    [some @ (dense - shift), some @ (dense - shift) ** 2],
                    atol=1e-3,
                )
            np.testing.assert_allclose(
                moved.subset(np.array([5, 0])), (dense - shift)[:, [5, 0]], atol=1e-12
            )


def test_far_columns_keep_their_digits_and_other_rows_do_not_spoil_them():
    rng = np.random.default_rng(0)
    array, r = rng.normal(size=(N, 4)), rng.normal(size=(1, N - 2))
    array[:, 0] += 1.7e9
    array[0, 1], array[1, 2], array[0, 3] = np.nan, np.inf, 1e300
    X = lazy(array)[2:]._matrix()
    near = X.less(X.origin())
    wanted = array[2:] - X.origin()
    np.testing.assert_allclose(near.correlate(r), r @ wanted, rtol=1e-10)
    np.testing.assert_allclose(near.correlate_squares(r), r @ wanted**2, rtol=1e-10)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_hstack_puts_tables_arrays_and_files_side_by_side(library, tmp_path):
    rng = np.random.default_rng(0)
    age, pcs = rng.normal(size=N), rng.normal(size=(N, 2))
    thin = scipy.sparse.random_array((N, 3), density=0.2, random_state=0)
    bed = written(tmp_path / "a.bed", CALLS)
    X = hstack([library({"age": age}), bed[:, :50], pcs, hstack([thin, bed[:, 50:]])])
    dense = np.column_stack([age, DENSE[:, :50], pcs, thin.toarray(), DENSE[:, 50:]])
    rows, columns = rng.permutation(N)[:9], [60, 0, 54, 51, 2, 1]
    np.testing.assert_allclose(X[rows, columns], dense[rows][:, columns])
    assert X.names[columns].tolist() == ["rs54", "age", "x54", "x51", "rs1", "rs0"]
    assert X.positions[columns].tolist() == [55000, 0, 0, 0, 2000, 1000]
    assert X[rows].sample_ids.tolist() == [f"id{i}" for i in rows]


def test_opening_and_taking_rows_read_one_entry():
    class Counted(OnlySlices):
        entries = 0

        def __getitem__(self, key):
            self.entries += (block := super().__getitem__(key)).size
            return block

    array = Counted(DENSE)
    assert hstack([np.ones(N), lazy(array)])[::2][1:, :9].shape == (22, 9)
    assert array.entries == 1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lazy(np.ones(3)), ValueError, "shape"),
        (lambda: lazy(np.array([["a"]])), TypeError, "real numbers"),
        (lambda: lazy(np.ones((2, 2), complex)), TypeError, "real numbers"),
        (lambda: lazy(pd.DataFrame(DENSE)), TypeError, "hstack"),
        (lambda: lazy(np.ma.masked_invalid(CALLS)), ValueError, "masked"),
        (lambda: lazy(np.ones((2, 2), np.uint8), missing=-1), ValueError, "uint8"),
        (lambda: lazy(DENSE, missing="NA"), TypeError, "a number"),
        (lambda: hstack(DENSE), TypeError, "a list"),
        (lambda: lazy(DENSE)[3], IndexError, "a list of positions"),
        (lambda: lazy(DENSE)[[N]], IndexError, "out of bounds"),
        (lambda: lazy(DENSE) @ np.ones(3), ValueError, "cannot multiply"),
        (
            lambda: np.asarray(lazy(np.broadcast_to(np.int8(0), (10**5, 10**4)))),
            ValueError,
            r"8\.0 GB",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("in_memory", [0, 10**6])
def test_a_code_for_missing_calls_is_never_taken_for_a_number(in_memory, monkeypatch):
    monkeypatch.setattr(streamed, "IN_MEMORY", in_memory)
    monkeypatch.setattr(streamed, "_TILE", 10**6)
    table = calls(2000, 100, missing=0.01)
    y = 0.5 * imputed(table)[:, 42] + np.random.default_rng(0).normal(size=2000)
    X, model = as_int8(table), SparsePolyakRegressor()
    assert model.fit(lazy(X, missing=-127), y).support_.tolist() == [42]
    for call in model.fit, lambda X, y: jsp.best_subset(jsp.losses.squared(X, y), 1):
        with pytest.raises(ValueError, match="missing=-127"):
            call(X, y)
        for code in -1, -9, 9:
            with pytest.warns(UserWarning, match=f"missing={code}"):
                call(np.where(X < 0, code, X.astype(int)), y)
    with warnings.catch_warnings(action="error"):
        model.fit(lazy(X, missing=np.nan), y)
        for numbers in np.where(X < 0, 3, X), X.clip(0) - 1, X.clip(0) * 9:
            model.fit(numbers, y)


def test_tasks_share_their_passes_and_keep_their_own_results():
    X = lazy(DENSE)._matrix()

    def task(first, rounds):
        own = X.take(np.arange(first, N))
        return [own.correlate(np.full((1, N - first), k + 1.0)) for k in range(rounds)]

    with counted_passes(D) as counts:
        results = list(together([lambda i=i: task(i, i + 1) for i in range(3)], True))
    assert counts == [3, 2, 1]
    for i, result in enumerate(results):
        wanted = np.outer(np.arange(1, i + 2), DENSE[i:].sum(axis=0))
        np.testing.assert_allclose(np.vstack(result), wanted, atol=1e-9)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
@pytest.mark.parametrize("in_the_pass", [False, True])
def test_an_interrupt_or_an_error_ends_every_task(error, in_the_pass):
    class Failing(OnlySlices):
        def __getitem__(self, key):
            if in_the_pass and key[1].stop > 50:
                raise error
            return super().__getitem__(key)

    X, before, ended = lazy(Failing(DENSE))._matrix(), set(threading.enumerate()), []

    def task(fails):
        X.correlate(np.ones((1, N)))
        if fails:
            raise error
        X.correlate(np.ones((1, N)))
        ended.append(True)

    with pytest.raises(error):
        list(
            together(
                [lambda: task(False), lambda: task(True), lambda: task(False)], True
            )
        )
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
    assert not ended


def test_only_a_slow_pass_shows_a_bar(monkeypatch, capsys, tmp_path):
    X = written(tmp_path / "a.bed", CALLS)
    np.ones(N) @ X
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    np.testing.assert_allclose(np.ones(N) @ X, DENSE.sum(axis=0), atol=1e-4)
    assert "a.bed" in capsys.readouterr().err


def test_no_code_that_may_wait_for_a_pass_holds_the_lock_of_a_cached_property():
    package = Path(jsp.__file__).parent
    folders = "_fitting", "_inference", "_search/numpy", "_search/ranking", "_sizing"
    files = [file for name in folders for file in (package / name).rglob("*.py")]
    assert len(files) > 30
    assert not [f for f in files if "cached_property" in f.read_text("utf-8")]
