"""The option records in a JSON document, wherever they lie, each with what is said above it."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from volfeed.adapters import symbols
from volfeed.adapters.files.headings import PRICES, VOLS, fields_of, places_of, squeezed
from volfeed.adapters.quote_records import SIDES

Record = dict[str, Any]

_DEEPEST, _MOST_DETAILS = 32, 256
_DATE = re.compile(
    r"\d{4}-\d\d-\d\d|\d\d?-?[A-Z]{3}-?\d{2,4}|\d\d?/\d\d?/\d{2,4}|20\d{6}\b|\d{10,13}\b", re.I
)
_STRIKE = re.compile(r"\d{1,7}(\.\d+)?")
_SIDE = re.compile(r"(call|put)s?(?:exp\w*|options?|data|chain|list|quotes?|map)?")
# What a record takes from above it, where a price is the underlying's.
_INHERITED = {
    "time": "downloaded", "underlying": "underlying", "expiry": "expiry", "strike": "strike",
    "spot": "spot", "last": "spot", "forward": "forward",
}  # fmt: skip
_LEVELS = {"regularmarketprice": "spot", "currentprice": "spot", "lasttrade": "title"}


def records_in(document: object) -> list[Any]:
    """Flat ones. What stands among them and is no record comes as it is.

    If none has known keys, the objects of its lists are taken, for the user to name their keys.
    """
    return [*_walk(document, {}, 0)] or [*_listed(document, {})]


def _listed(node: object, above: Record) -> Iterator[Record]:
    if isinstance(node, list):
        for item in node:
            inner = [*_listed(item, above)]
            yield from inner or ([above | _flattened(item)] if isinstance(item, dict) else [])
    elif isinstance(node, dict):
        above = above | _inherited(_flattened(node))
        for key, child in node.items():
            if isinstance(child, dict | list):
                yield from _listed(child, above | _of_key(key))


def _walk(node: object, above: Record, depth: int) -> Iterator[Any]:
    if depth > _DEEPEST:
        raise ValueError(f"the JSON is nested over {_DEEPEST} deep")
    if isinstance(node, list):
        found = [[*_walk(item, above, depth + 1)] for item in node]
        for item, own in zip(node, found, strict=True) if any(found) or not depth else ():
            yield from own or ([] if depth and not _is_flat(item) else [item])
    elif isinstance(node, dict):
        flat = _flattened(node)
        if (rows := _rows(node)) is not None:
            yield from _walk(rows, above | _inherited(flat), depth + 1)
        elif _is_record(flat, above):
            fields = _fields(tuple(flat))
            yield flat | {
                name: value
                for name, value in above.items()
                if name not in fields and not (name == "downloaded" and "time" in fields)
            }
        else:
            above = above | _inherited(flat)
            for key, child in node.items():
                if isinstance(child, dict | list):
                    yield from _walk(child, above | _of_key(key), depth + 1)


def _is_flat(item: object) -> bool:
    return isinstance(item, dict) and not any(isinstance(own, dict | list) for own in item.values())


def _flattened(node: Mapping[str, Any], depth: int = 0) -> Record:
    """Its own values, and those of its parts, such as `details` or `last_quote`."""
    flat = {key: own for key, own in node.items() if not isinstance(own, dict)}
    if len(flat) == len(node) or depth > 1 or len(node) > _MOST_DETAILS:
        return flat
    parts = [key for key, own in node.items() if isinstance(own, dict) and not _of_key(key)]
    for key in sorted(parts, key=lambda key: "quote" not in key.lower()):
        prefix = "underlying_" * key.lower().startswith("underlying")
        for name, value in _flattened(node[key], depth + 1).items():
            if not isinstance(value, list):
                flat.setdefault(prefix + name, value)
    return flat


def _is_record(flat: Record, above: Record) -> bool:
    fields = _fields(tuple(flat))
    quoted = [fields[name] for name in fields.keys() & (PRICES | VOLS)]
    if not any(not isinstance(flat[key], list) for key in quoted):
        return False
    if fields.keys() & {"strike", "legs"} or above.keys() & {"strike", "symbol"}:
        return True
    if fields.get("kind") == "kind" or ("delta" in fields and not fields.keys() & PRICES):
        return True
    return any(isinstance(own, str) and symbols.is_symbol(own) for own in flat.values())


def _rows(node: Mapping[str, Any]) -> list[Record] | None:
    """Of a table that is kept by column, or as rows under a list of names."""
    for names in (node.get("columns"), node.get("fields")):
        rows = node.get("data", node.get("rows"))
        if (
            isinstance(names, list)
            and isinstance(rows, list)
            and all(isinstance(own, list) for own in rows)
        ):
            return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    columns = {key: own for key, own in node.items() if isinstance(own, list | dict) and own}
    fields = _fields(tuple(columns)) if len(columns) <= _MOST_DETAILS else {}
    quoted = [columns[fields[name]] for name in fields.keys() & (PRICES | VOLS)]
    if not (quoted and fields.keys() & {"strike", "symbol"}):
        return None
    keys = range(len(quoted[0])) if isinstance(quoted[0], list) else [*quoted[0]]
    alike = {
        name: own for name, own in columns.items()
        if type(own) is type(quoted[0]) and len(own) == len(keys)
    }  # fmt: skip
    return [
        {name: own[key] if isinstance(own, list) else own.get(key) for name, own in alike.items()}
        for key in keys
    ]


def _inherited(flat: Record) -> Record:
    given = {key: own for key, own in flat.items() if isinstance(own, str | int | float) and own}
    fields, found = _fields(tuple(given)), Record()
    for field, name in _INHERITED.items():
        if field in fields:
            found.setdefault(name, given[fields[field]])
    for key, value in given.items():
        if name := _LEVELS.get(squeezed(key), ""):
            found[name] = value
    return found


@lru_cache(maxsize=4096)
def _of_key(key: str) -> Record:
    """What a key says of all that is under it."""
    word = squeezed(key)
    if side := SIDES.get(word) or ((found := _SIDE.fullmatch(word)) and found[1]):
        return {"kind": side}
    if symbols.is_symbol(key):
        return {"symbol": key}
    if found := _DATE.match(key):
        return {"expiry": found[0]}
    return {"strike": key} if _STRIKE.fullmatch(key) else {}


@lru_cache(maxsize=1024)
def _fields(keys: tuple[str, ...]) -> dict[str, str]:
    """The key that holds each field."""
    names = [*map(squeezed, keys)]
    found = {field: keys[own[0]] for field, own in fields_of(names).items()}
    distinct = [*dict.fromkeys(names)]
    sides = places_of(distinct).get("call", {})
    return {field: keys[names.index(distinct[at])] for field, at in sides.items()} | found
