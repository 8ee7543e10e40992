"""Dense, sparse and sharded matrices behind one protocol."""

from jsp._matrices.inputs import as_design, checked_matrix, dtype_for
from jsp._matrices.protocol import Design
from jsp._matrices.sharded import Sharded

__all__ = ["Design", "Sharded", "as_design", "checked_matrix", "dtype_for"]
