"""Losses on a linear predictor η = Xθ, as callable pytrees that `solve` runs fast.

Each is Σᵢ wᵢ ℓ(ηᵢ, yᵢ) / Σᵢ wᵢ + ridge ‖θ‖² / 2, and takes:

- `X`: (n, d), as an array, a SciPy sparse matrix, or a JAX BCOO or BCSR;
- `y`: (n,), or (n, k) for k outputs and θ of shape (d, k);
- `weights`: (n,), non-negative;
- `intercept`: if True, θ is an `Affine(coef, intercept)`, whose intercept is neither
  thresholded nor penalised.
"""

from jsp._base.trees import Affine
from jsp.losses._catalogue import (
    gamma,
    glm,
    huber,
    logistic,
    multinomial,
    poisson,
    squared,
)
from jsp.losses._loss import Loss

__all__ = [
    "Affine",
    "Loss",
    "gamma",
    "glm",
    "huber",
    "logistic",
    "multinomial",
    "poisson",
    "squared",
]
