"""scikit-learn's metadata routing: what `fit` passes to its splitter and its scorer."""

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
    """A router for the model's own metadata, its splitter's and its scorer's."""
    routes = MetadataRouter(owner=type(model).__name__).add_self_request(model)
    if hasattr(model.cv, "get_metadata_routing"):
        to_split = MethodMapping().add(caller="fit", callee="split")
        routes.add(splitter=model.cv, method_mapping=to_split)
    if scorer_requests(model.scoring):
        to_score = MethodMapping().add(caller="fit", callee="score")
        routes.add(scorer=model.scoring, method_mapping=to_score)
    return routes


def row_groups(model: Any, given: dict[str, Any], consumed: tuple[str, ...]) -> Any:
    """The rows' groups, under whichever name they came. Unknown names are refused."""
    names = {"sample_groups", "groups", _request_for_groups(model.cv)}
    known = {*names, *consumed, *scorer_requests(model.scoring).values()}
    if unknown := sorted(set(given) - known):
        raise TypeError(f"fit() got an unexpected keyword argument {unknown[0]!r}")
    groups = [v for name, v in given.items() if name in names and v is not None]
    if len(groups) > 1:
        raise ValueError("give the rows' groups once: as sample_groups, or as groups")
    return groups[0] if groups else None


def for_estimator(selector: Any, params: dict[str, Any]) -> dict[str, Any]:
    """What a selector passes to its estimator's `fit`: without routing, everything."""
    if not is_enabled():
        return params
    return process_routing(selector, "fit", **params).estimator.fit


def scorer_requests(scorer: Any) -> dict[str, str]:
    """For each argument that the scorer asks for, the name under which it comes."""
    return {
        argument: argument if alias is True else alias
        for argument, alias in _score_requests(scorer).items()
        if alias
    }


def declines_weights(scorer: Any) -> bool:
    """Whether the scorer was told `set_score_request(sample_weight=False)`."""
    return _score_requests(scorer).get("sample_weight") is False


def _score_requests(scorer: Any) -> dict[str, Any]:
    if not (is_enabled() and hasattr(scorer, "set_score_request")):
        return {}
    return scorer.get_metadata_routing().score.requests


def _request_for_groups(cv: Any) -> bool | str | None:
    """True if the splitter uses groups, or the alias under which it wants them."""
    if not hasattr(cv, "get_metadata_routing"):
        return None
    return cv.get_metadata_routing().split.requests.get("groups")
