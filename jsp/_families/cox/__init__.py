"""Cox's proportional hazards model.

`risk_sets` describes the data, and `likelihood` has the formulas. The sums that those
need come from `numpy_sums` or `jax_sums`.
"""

from jsp._families.cox.family import CoxFamily
from jsp._families.cox.likelihood import Cox

__all__ = ["Cox", "CoxFamily"]
