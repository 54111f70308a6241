"""A surface named on the command line: a saved document, a file of quotes, or a daemon's URL."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import httpx

from volfeed.api.calibrator import fit
from volfeed.calibration.document import from_document
from volfeed.errors import InputError
from volfeed.models.surface import VolSurface

_LARGEST = 64 * 2**20


def load_surface(place: str, **reading: Any) -> VolSurface:
    """`reading` holds the arguments of `fit`, for a file of quotes."""
    try:
        if place.startswith(("http://", "https://")):
            token = os.environ.get("VOLFEED_HTTP__READ_TOKEN")
            headers = {"authorization": f"Bearer {token}"} if token else {}
            reply = httpx.get(place, headers=headers, timeout=10)
            if reply.status_code != 200:
                raise InputError(f"status {reply.status_code}: {reply.text[:200]}")
            content = reply.content
        elif place.lower().endswith(".json"):
            with Path(place).open("rb") as file:
                if len(content := file.read(_LARGEST + 1)) > _LARGEST:
                    raise InputError(f"a document may not be over {_LARGEST >> 20} MiB")
            if b'"schema"' not in content and b'"mixture"' not in content:
                return _fitted(place, reading)
        else:
            return _fitted(place, reading)
        calibration = from_document(json.loads(content))
    except (OSError, ValueError, RecursionError, httpx.HTTPError, httpx.InvalidURL) as error:
        cause = getattr(error, "strerror", None) or str(error).removeprefix(f"{place}: ")
        raise InputError(f"{place}: {cause}") from None
    if calibration.status != "live":
        print(f"volfeed: warning: the surface at {place} is {calibration.status}", file=sys.stderr)
    return calibration.surface


def _fitted(path: str, reading: dict[str, Any]) -> VolSurface:
    result = fit(path, **reading)
    for topic in result.assumed.keys() & {"market", "rate", "forward"}:
        print(f"assumed {topic}: {result.assumed[topic]}", file=sys.stderr)
    return result.surface
