"""Losses on a linear predictor η = Xθ, as callable pytrees that `solve` runs fast.

Most are Σᵢ wᵢ ℓ(ηᵢ, yᵢ) / Σᵢ wᵢ + ridge ‖θ‖² / 2, and take:

- `X`: (n, d), as an array, a SciPy sparse matrix, a JAX BCOO or BCSR, or sharded;
- `y`: (n,), or (n, k) for k outputs and θ of shape (d, k);
- `weights`: (n,), non-negative;
- `intercept`: if True, θ is an `Affine(coef, intercept)`, whose intercept is neither
  thresholded nor penalised.

`custom` makes such a loss from a formula of your own.
"""

from jsp._utils.trees import Affine
from jsp.losses._callable import Loss
from jsp.losses._catalogue import (
    gamma,
    huber,
    logistic,
    multinomial,
    negative_binomial,
    poisson,
    quantile,
    squared,
    tweedie,
)
from jsp.losses._cox import cox
from jsp.losses._custom import custom, glm
from jsp.losses._ordinal import ordinal

__all__ = [
    "Affine",
    "Loss",
    "cox",
    "custom",
    "gamma",
    "glm",
    "huber",
    "logistic",
    "multinomial",
    "negative_binomial",
    "ordinal",
    "poisson",
    "quantile",
    "squared",
    "tweedie",
]
