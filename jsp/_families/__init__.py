"""The statistical models: one file or folder for each, with its link and its loss.

The formulas serve both engines. The losses call them on traced arrays, and the NumPy
engine on float64 NumPy arrays.
"""

from jsp._families.cox import CoxFamily
from jsp._families.family import Family, Formula, Response
from jsp._families.gamma import Gamma
from jsp._families.gaussian import Squared
from jsp._families.huber import Huber
from jsp._families.logistic import Logistic
from jsp._families.multinomial import Multinomial
from jsp._families.negative_binomial import NegativeBinomial
from jsp._families.ordinal import OrdinalFamily
from jsp._families.poisson import Poisson
from jsp._families.quantile import Quantile
from jsp._families.tweedie import Tweedie

__all__ = [
    "REGRESSIONS",
    "CoxFamily",
    "Family",
    "Formula",
    "Gamma",
    "Huber",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "OrdinalFamily",
    "Poisson",
    "Quantile",
    "Response",
    "Squared",
    "Tweedie",
]

# What a regressor's `family` can name.
REGRESSIONS: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (Squared, Poisson, NegativeBinomial, Gamma, Tweedie, Huber, Quantile)
}
