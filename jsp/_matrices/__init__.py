"""Every storage of X, behind the one protocol that both engines use."""

from jsp._matrices.coded import Coded
from jsp._matrices.dense import Dense
from jsp._matrices.factors import Factors
from jsp._matrices.inputs import (
    as_lazy_if_large,
    as_matrix,
    check_samples,
    checked_matrix,
    dtype_for,
)
from jsp._matrices.joined import Joined
from jsp._matrices.lazy import LazyMatrix
from jsp._matrices.pairs import Pairs
from jsp._matrices.placing import assemble
from jsp._matrices.protocol import BLOCK, Matrix, chunks, glanced
from jsp._matrices.sharded import Sharded
from jsp._matrices.sparse import Sparse
from jsp._matrices.sparse_inputs import is_sparse
from jsp._matrices.standardised import Standardised
from jsp._matrices.streaming.passes import together
from jsp._matrices.streaming.streamed import Streamed, in_memory_if_small
from jsp._matrices.tiling import Tiling, as_axes, parts

__all__ = [
    "BLOCK",
    "Coded",
    "Dense",
    "Factors",
    "Joined",
    "LazyMatrix",
    "Matrix",
    "Pairs",
    "Sharded",
    "Sparse",
    "Standardised",
    "Streamed",
    "Tiling",
    "as_axes",
    "as_lazy_if_large",
    "as_matrix",
    "assemble",
    "check_samples",
    "checked_matrix",
    "chunks",
    "dtype_for",
    "glanced",
    "in_memory_if_small",
    "is_sparse",
    "parts",
    "together",
]
