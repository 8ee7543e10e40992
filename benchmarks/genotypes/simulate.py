"""PLINK files with the linkage of a coalescent, and a trait with known causes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

CAUSES, HERITABILITY, MISSING = 60, 0.5, 0.01
_RAREST = 0.01  # The least frequency of an allele, as on a genotyping array.
_PER_CHROMOSOME, _BASES = 5000, 2.5e6  # So many bases hold a few more common variants.
_HELD_OUT = 2000  # Further samples, in a file of their own.
_CODES = np.array([3, 2, 0, 1], np.uint8)  # For 0, 1 and 2 copies of A1, and missing.


class Study(NamedTuple):
    """The files of one simulation. `traits` holds `causes`, `y` and `y_test`."""

    train: Path
    test: Path
    traits: Path


def simulated(folder: Path, n: int, d: int, seed: int = 0) -> Study:
    """A study of n samples and d variants, which is made unless `folder` has it."""
    stem = f"{n}x{d}-{seed}"
    study = Study(*(folder / f"{stem}{end}" for end in (".bed", "-test.bed", ".npz")))
    if not study.traits.exists():
        folder.mkdir(parents=True, exist_ok=True)
        _write(study, n, d, np.random.default_rng(seed))
    return study


def _write(study: Study, n: int, d: int, rng: np.random.Generator) -> None:
    total, lines = n + _HELD_OUT, []
    causes = np.sort(rng.choice(d, CAUSES, replace=False))
    effects, genetic = (
        dict(zip(causes.tolist(), rng.normal(size=CAUSES), strict=True)),
        0,
    )
    with study.train.open("wb") as train, study.test.open("wb") as test:
        for file in train, test:
            file.write(b"\x6c\x1b\x01")
        for j, (chromosome, position, calls) in enumerate(_variants(total, d, rng)):
            lines.append(f"{chromosome}\tsnp{j}\t0\t{position}\tA\tG\n")
            if j in effects:
                genetic += effects[j] * (calls - calls.mean()) / calls.std()
            calls[rng.integers(total, size=rng.binomial(total, MISSING))] = 3
            train.write(_packed(calls[:n]))
            test.write(_packed(calls[n:]))
    for file, ids in (study.train, range(n)), (study.test, range(n, total)):
        file.with_suffix(".bim").write_text("".join(lines))
        file.with_suffix(".fam").write_text("".join(f"{i} {i} 0 0 0 -9\n" for i in ids))
    y = genetic * np.sqrt(HERITABILITY / np.var(genetic))
    y += rng.normal(0, np.sqrt(1 - HERITABILITY), total)
    np.savez(study.traits, causes=causes, y=y[:n], y_test=y[n:])


def _variants(samples: int, count: int, rng: np.random.Generator) -> Any:
    """Each common variant's chromosome, position and calls."""
    import msprime

    chromosome = 0
    while count:
        chromosome += 1
        seeds = rng.integers(1, 2**31, 2)
        trees = msprime.sim_ancestry(
            samples,
            population_size=10_000,
            sequence_length=_BASES,
            recombination_rate=1e-8,
            random_seed=seeds[0],
        )
        trees = msprime.sim_mutations(
            trees, 1.25e-8, random_seed=seeds[1], model="binary"
        )
        wanted = min(count, _PER_CHROMOSOME)
        for variant in trees.variants(copy=False):
            copies = variant.genotypes
            if (
                wanted
                and _RAREST < np.count_nonzero(copies) / copies.size < 1 - _RAREST
            ):
                wanted, count = wanted - 1, count - 1
                yield chromosome, int(variant.site.position), copies[::2] + copies[1::2]


def _packed(calls: np.ndarray) -> bytes:
    codes = np.pad(_CODES[calls], (0, -calls.size % 4))
    return (
        codes[::4] | codes[1::4] << 2 | codes[2::4] << 4 | codes[3::4] << 6
    ).tobytes()
