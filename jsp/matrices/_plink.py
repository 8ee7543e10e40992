"""Opening a PLINK 1 data set: the calls in .bed, variants in .bim, samples in .fam."""

import contextlib
import os
from pathlib import Path

import numpy as np

from jsp._matrices import Streamed
from jsp._matrices.lazy import LazyMatrix
from jsp._matrices.streaming.bed import COPIES, HEADER, Bed, unpacked

_SUFFIXES = ".bed", ".bim", ".fam"
_FIELDS = 6  # On each line of a .bim or .fam file.
_NO_PHENOTYPE = -9
_SAMPLED = 100  # So many variants show which samples their last byte holds.


def open_bed(path: str | os.PathLike[str]) -> LazyMatrix:
    """Open a PLINK 1 data set, as a matrix of samples by variants.

    An entry is the number of copies of the variant's first allele: A1, the fifth field
    of the .bim file. A missing call is the variant's mean over all the file's samples.
    The calls stay in the file, which must not change while the matrix is in use.

    Args:
        path: The .bed file, with or without its suffix. The .bim and .fam files lie
            beside it. Their fields may be parted by tabs or spaces.

    Returns:
        The matrix, with the variants' names, chromosomes, positions and alleles, and
        the samples' ids. A variant named "." gets the name "chromosome:position".

    Raises:
        FileNotFoundError: If one of the three files is missing.
        ValueError: If a file is not of its format, is in sample-major order or is
            truncated, or if the three disagree. The message names the file.

    Examples:
        >>> import jsp, numpy as np, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     stem = pathlib.Path(folder, "study")
        ...     _ = stem.with_suffix(".bed").write_bytes(b"\\x6c\\x1b\\x01\\x18")
        ...     _ = stem.with_suffix(".bim").write_text("1 rs12 0 752566 G A")
        ...     _ = stem.with_suffix(".fam").write_text(
        ...         "f ann 0 0 2 1\\nf bob 0 0 1 1\\nf cy 0 0 1 2"
        ...     )
        ...     X = jsp.matrices.open_bed(stem)
        ...     print(X.names, X.sample_ids, np.asarray(X).ravel())
        ['rs12'] ['ann' 'bob' 'cy'] [2.  1.  1.5]
    """
    given = Path(path).expanduser()
    stem = given.with_suffix("") if given.suffix in _SUFFIXES else given
    bed, bim, fam = (Path(f"{stem}{suffix}") for suffix in _SUFFIXES)
    _check_header(bed)
    chromosomes, names, _, places, alleles, others = _fields(bim)
    families, ids, *_, phenotypes = _fields(fam)
    positions = _positions(bim, places)
    _check_size(bed, bim, fam, ids.size, names.size)
    _check_last_byte(bed, fam, ids.size, names.size)
    for j in np.flatnonzero(names == "."):
        names[j] = f"{chromosomes[j]}:{positions[j]}"
    variants = {
        "chromosome": chromosomes,
        "position": positions,
        "allele": alleles,
        "other_allele": others,
    }
    samples = {"family": families, "id": ids, "phenotype": _phenotypes(phenotypes)}
    store = Bed(bed, (ids.size, names.size))
    return LazyMatrix((Streamed.of(store),), names, variants, samples, (str(bed),))


def _check_header(bed: Path) -> None:
    with bed.open("rb") as file:
        header = file.read(len(HEADER))
    if header == HEADER[:2] + b"\x00":
        raise ValueError(
            f"{bed} is in sample-major order, and must be variant-major: rewrite it "
            "with plink --make-bed"
        )
    if len(header) < len(HEADER) and HEADER.startswith(header):
        raise ValueError(f"{bed} is truncated: it has only {len(header)} bytes")
    if header != HEADER:
        raise ValueError(
            f"{bed} is not a PLINK 1 .bed file: it begins with {header.hex(' ')}, and "
            f"not with the magic number {HEADER.hex(' ')}"
        )


def _fields(path: Path) -> list[np.ndarray]:
    """The six columns of a .bim or .fam file, as text."""
    if not path.stat().st_size:
        raise ValueError(f"{path} is empty")
    # bed-reader would refuse a .bim with spaces, and cut an id short at a "#".
    try:
        table = np.loadtxt(path, object, comments=None, ndmin=2, encoding="utf-8-sig")
    except ValueError as error:
        cause = str(error).partition("; use `usecols`")[0]
        raise ValueError(f"{path} cannot be read: {cause}") from error
    if table.shape[1] != _FIELDS:
        raise ValueError(
            f"{path} must have {_FIELDS} fields on each line, but has {table.shape[1]}"
        )
    return [column.copy() for column in table.T]


def _positions(bim: Path, places: np.ndarray) -> np.ndarray:
    try:
        return places.astype(float).astype(int)  # R writes 100000 as 1e+05.
    except ValueError as error:
        raise ValueError(
            f"{bim} must have a position as the fourth field of each line, and no "
            f"header: {error}"
        ) from error


def _phenotypes(fields: np.ndarray) -> np.ndarray:
    values = np.full(fields.size, np.nan)
    for i, field in enumerate(fields):
        with contextlib.suppress(ValueError):
            values[i] = float(field)
    return np.where(values == _NO_PHENOTYPE, np.nan, values)


def _check_size(bed: Path, bim: Path, fam: Path, n: int, d: int) -> None:
    size, width = bed.stat().st_size - len(HEADER), -(-n // 4)
    if size == width * d:
        return
    causes = ["it is truncated"] * (size < width * d)
    if size and not size % width:
        causes.append(f"it holds {size // width} variants and {bim.name} disagrees")
    if size and not size % d:
        most = 4 * size // d
        causes.append(f"it holds {most - 3} to {most} samples and {fam.name} disagrees")
    raise ValueError(
        f"{bed} has {size} bytes of calls, but the {d} variants in {bim} and the {n} "
        f"samples in {fam} need {width * d}: "
        f"{', or '.join(causes) or 'the files are of different data sets'}"
    )


def _check_last_byte(bed: Path, fam: Path, n: int, d: int) -> None:
    """A byte holds four samples, so the size does not show a few lines more or less."""
    width, count = -(-n // 4), min(d, _SAMPLED)
    raw = np.fromfile(bed, np.uint8, count * width, offset=len(HEADER))
    codes = unpacked(raw.reshape(count, width), np.arange(4 * width))
    if np.any(codes[:, n:] != codes[0, n:]):
        raise ValueError(
            f"{bed} holds more than the {n} samples in {fam}, which disagrees"
        )
    # Spare bits are zeros. As a sample, they would have every rare allele twice.
    is_blank = count == _SAMPLED and n % 4 != 1 and not codes[:, n - 1].any()
    if is_blank and COPIES[codes[:, : n - 1]].mean() < 1.5:
        raise ValueError(
            f"{bed} holds fewer than the {n} samples in {fam}, which disagrees"
        )
