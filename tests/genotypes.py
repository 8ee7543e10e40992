"""Small genotype files with linkage, and the same calls as plain NumPy arrays."""

import contextlib
import functools

import bed_reader
import numpy as np

import jsp
from jsp._matrices.streaming import passes


@functools.cache
def calls(n, d, seed=0, missing=0.02):
    """Floats with NaN. Each haplotype mostly repeats its previous variant's draw."""
    rng = np.random.default_rng(seed)
    draws = rng.random((d, 2 * n))
    for j in range(1, d):
        kept = rng.random(2 * n) < (0.9 if j % 20 else 0)
        draws[j, kept] = draws[j - 1, kept]
    copies = draws < rng.uniform(0.02, 0.98, (d // 5 + 1, 1)).repeat(5, axis=0)[:d]
    table = (1.0 * copies[:, :n] + copies[:, n:]).T
    table[rng.random((n, d)) < missing] = np.nan
    table.flags.writeable = False
    return table


def imputed(table):
    observed = ~np.isnan(table)
    means = np.nansum(table, axis=0) / np.maximum(observed.sum(axis=0), 1)
    return np.where(observed, table, means)


def as_int8(table):
    return np.nan_to_num(table, nan=-127).astype(np.int8)


def written(path, table, first=0, **properties):
    """The calls as a PLINK file that bed-reader writes and jsp opens."""
    n, d = table.shape
    variants = np.arange(first, first + d)
    properties = {
        "iid": [f"id{i}" for i in range(n)],
        "sid": [f"rs{j}" for j in variants],
        "chromosome": 1 + variants // 1000,
        "bp_position": 1000 * (1 + variants % 1000),
        "allele_1": ["A"] * d,
        "allele_2": ["G"] * d,
        **properties,
    }
    bed_reader.to_bed(path, np.array(table), properties)
    return jsp.matrices.open_bed(path)


def trait(dense, causes, seed=0):
    """A genetic value of variance about 4, and unit noise to add to it."""
    rng = np.random.default_rng(seed)
    own = dense[:, causes]
    signs = rng.choice([-1, 1], len(causes))
    value = (own - own.mean(axis=0)) / own.std(axis=0) @ signs
    return value * 2 / np.sqrt(len(causes)), rng.normal(size=len(dense))


@contextlib.contextmanager
def counted_passes(columns):
    """A list that gains an entry for each pass over that many columns."""
    counts, serve = [], passes._serve

    def counting(requests):
        if requests[0].source.shape[1] == columns:
            counts.append(len(requests))
        serve(requests)

    passes._serve = counting
    try:
        yield counts
    finally:
        passes._serve = serve
