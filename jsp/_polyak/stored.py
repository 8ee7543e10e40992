"""The format version that every solver state carries."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jsp._utils import checks

# Any change to a state raises the version, and needs a migration in `jsp._migrations`.
VERSION = 4


def refuse_newer(version: Any) -> None:
    if not checks.is_traced(version) and np.max(version) > VERSION:
        raise ValueError(
            f"this state has format version {np.max(version)}, from a newer jsp than "
            f"this one, which reads versions up to {VERSION}: upgrade jsp"
        )


def load(kind: type, fields: Mapping[str, Any]) -> Any:
    """Pickles name this function, so that the version is read before the fields."""
    if isinstance(fields["version"], np.ndarray | np.generic | jax.Array):
        refuse_newer(fields["version"])
    return kind(**fields)
