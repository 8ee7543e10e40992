"""scikit-learn's metadata routing: the rows' `groups` go to the splitter `cv`."""

from typing import Any

import sklearn
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping


def is_enabled() -> bool:
    return sklearn.get_config()["enable_metadata_routing"]


def router(model: Any) -> MetadataRouter:
    """The model consumes `sample_weight` itself, and passes on what `cv` asks for."""
    to_split = MethodMapping().add(caller="fit", callee="split")
    routes = MetadataRouter(owner=type(model).__name__).add_self_request(model)
    if hasattr(model.cv, "get_metadata_routing"):
        routes.add(splitter=model.cv, method_mapping=to_split)
    return routes


def row_groups(model: Any, sample_groups: Any, metadata: dict[str, Any]) -> Any:
    """The rows' groups, under whichever name they came."""
    names = {"groups"}
    if is_enabled() and hasattr(model.cv, "get_metadata_routing"):
        alias = model.cv.get_metadata_routing().split.requests.get("groups")
        names |= {alias} if isinstance(alias, str) else set()
    if unknown := sorted(set(metadata) - names):
        raise TypeError(f"fit() got an unexpected keyword argument {unknown[0]!r}")
    given = [g for g in (sample_groups, *metadata.values()) if g is not None]
    if len(given) > 1:
        raise ValueError("give the rows' groups once: as sample_groups, or as groups")
    return given[0] if given else None


def declines_weights(scorer: Any) -> bool:
    """Whether the scorer was told `set_score_request(sample_weight=False)`."""
    if not (is_enabled() and hasattr(scorer, "set_score_request")):
        return False
    return scorer.get_metadata_routing().score.requests.get("sample_weight") is False
