"""A surface named on the command line: a saved document, a file of quotes, or a daemon's URL."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import httpx

from volfeed.adapters.files.text import FAULTS, decompressed
from volfeed.errors import InputError
from volfeed.surface.document import from_document
from volfeed.surface.surface import VolSurface

_LARGEST = 64 * 2**20  # of a document, unpacked
# Quotes may have one or two of these keys by chance, and a damaged document may lack some.
_DOCUMENT_KEYS = {"schema", "sequence", "published_at", "carry", "extension", "constant_maturity"}


def load_surface(place: str, **reading: Any) -> VolSurface:
    """`reading` holds the arguments of `fit`, for a file of quotes."""
    try:
        if place.startswith(("http://", "https://")):
            document = _fetched(place)
        elif (document := _saved(Path(place))) is None:
            return _fitted(place, reading)
        calibration = from_document(document)
    except (OSError, ValueError, RecursionError, httpx.HTTPError, httpx.InvalidURL) as error:
        cause = getattr(error, "strerror", None) or str(error).removeprefix(f"{place}: ")
        raise InputError(f"{place}: {cause}") from None
    if calibration.status != "live":
        print(f"volfeed: warning: the surface at {place} is {calibration.status}", file=sys.stderr)
    return calibration.surface


def _fetched(url: str) -> Any:
    token = os.environ.get("VOLFEED_HTTP__READ_TOKEN")
    headers = {"authorization": f"Bearer {token}"} if token else {}
    reply = httpx.get(url, headers=headers, timeout=10)
    if reply.status_code != 200:
        raise InputError(f"status {reply.status_code}: {reply.text[:200]}")
    return json.loads(reply.content)


def _saved(path: Path) -> Any:
    """The surface document in a file of any name. The reader of quotes judges all else."""
    once = not path.is_file()  # a pipe cannot be read again as quotes, so its name must decide
    if once and path.suffix.lower() != ".json":
        return None
    text = b""
    try:
        with path.open("rb") as file:
            content = json.loads(text := decompressed(file).read(_LARGEST))
    except FAULTS:
        if not once:
            return None
        if len(text) == _LARGEST:
            raise InputError(f"a document may not be over {_LARGEST >> 20} MiB") from None
        raise
    is_document = isinstance(content, dict) and len(content.keys() & _DOCUMENT_KEYS) > 2
    return content if is_document or once else None


def _fitted(path: str, reading: dict[str, Any]) -> VolSurface:
    from volfeed.api.calibrator import fit  # a saved surface does without the calibration

    result = fit(path, **reading)
    for topic in result.assumed.keys() & {"market", "rate", "forward"}:
        print(f"assumed {topic}: {result.assumed[topic]}", file=sys.stderr)
    return result.surface
