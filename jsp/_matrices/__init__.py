"""Dense, sparse and sharded matrices behind one protocol."""

from jsp._matrices.dense import Dense
from jsp._matrices.inputs import as_design, centred_design, checked_matrix, dtype_for
from jsp._matrices.placing import assemble
from jsp._matrices.protocol import Design
from jsp._matrices.sharded import Sharded
from jsp._matrices.sparse_inputs import is_sparse
from jsp._matrices.tiling import Tiling, as_axes, parts

__all__ = [
    "Dense",
    "Design",
    "Sharded",
    "Tiling",
    "as_axes",
    "as_design",
    "assemble",
    "centred_design",
    "checked_matrix",
    "dtype_for",
    "is_sparse",
    "parts",
]
