"""scikit-learn's metadata routing: the rows' `groups` go to the splitter `cv`."""

from typing import Any

import sklearn
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)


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
    if unknown := sorted(set(metadata) - {"groups", _request_for_groups(model.cv)}):
        raise TypeError(f"fit() got an unexpected keyword argument {unknown[0]!r}")
    given = [g for g in (sample_groups, *metadata.values()) if g is not None]
    if len(given) > 1:
        raise ValueError("give the rows' groups once: as sample_groups, or as groups")
    return given[0] if given else None


def asks_for_groups(cv: Any) -> bool:
    return bool(_request_for_groups(cv))


def for_estimator(selector: Any, params: dict[str, Any]) -> dict[str, Any]:
    """What a selector passes to its estimator's `fit`: without routing, everything."""
    if not is_enabled():
        return params
    return process_routing(selector, "fit", **params).estimator.fit


def declines_weights(scorer: Any) -> bool:
    """Whether the scorer was told `set_score_request(sample_weight=False)`."""
    if not (is_enabled() and hasattr(scorer, "set_score_request")):
        return False
    return scorer.get_metadata_routing().score.requests.get("sample_weight") is False


def _request_for_groups(cv: Any) -> bool | str | None:
    """True if the splitter uses groups, or the alias under which it wants them."""
    if not hasattr(cv, "get_metadata_routing"):
        return None
    return cv.get_metadata_routing().split.requests.get("groups")
