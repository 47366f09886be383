"""Pieces of the advice that its steady and its by-period parts share."""

from typing import Any


def figure(value: Any, ends: Any) -> dict[str, float]:
    return {"value": float(value), "low": float(min(ends)), "high": float(max(ends))}


def neighbours(servers: int) -> dict[str, int]:
    return {"one_fewer": servers - 1, "one_more": servers + 1}
