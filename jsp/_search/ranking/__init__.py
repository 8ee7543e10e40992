"""The ranking: nested sets of columns, each fitted under many ridges."""

from jsp._search.ranking.ranking import Ranking, curvature_of, is_tall

__all__ = ["Ranking", "curvature_of", "is_tall"]
