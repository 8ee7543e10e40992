"""adelie's lasso path on a study. adelie needs NumPy 1, so this imports no jsp.

python -m benchmarks.genotypes.lasso TRAIN.bed TRAITS.npz RESULT.npz
"""

import os
import sys
import tempfile
import time

import adelie
import bed_reader
import numpy as np

from benchmarks.measure import peak_bytes

PENALTIES, WEAKEST = 30, 0.05  # The best penalty lies within this range.


def main(bed: str, traits: str, result: str) -> None:
    y, threads = np.load(traits)["y"], os.cpu_count()
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        file = adelie.io.snp_unphased(f"{folder}/calls.snpdat")
        calls = bed_reader.open_bed(bed).read(dtype="int8", order="F")
        file.write(calls, impute_method="mean", n_threads=threads)
        del calls
        converted = time.perf_counter()
        path = adelie.grpnet(
            adelie.matrix.snp_unphased(file, n_threads=threads),
            adelie.glm.gaussian(y),
            lmda_path_size=PENALTIES,
            min_ratio=WEAKEST,
            n_threads=threads,
            progress_bar=False,
        )
        seconds = [converted - start, time.perf_counter() - converted]
    models = {"coefs": path.betas.toarray(), "intercepts": path.intercepts}
    np.savez(result, seconds=seconds, peak=peak_bytes(), **models)


if __name__ == "__main__":
    main(*sys.argv[1:])
