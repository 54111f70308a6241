"""A surface's JSON. Most of it is the mixtures, each of which is written once while it lasts."""

from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

from volfeed.pricing.mixture import Mixture
from volfeed.store.serialisation import public_json
from volfeed.surface.calibration import Calibration
from volfeed.surface.document import mixture_entry, to_document

_GAP = b'"mixture":null'  # no text can hold it, since its quotation marks would be escaped
_TEXTS: WeakKeyDictionary[Mixture, bytes] = WeakKeyDictionary()


def written(calibration: Calibration, sequence: int, at: int) -> tuple[dict[str, Any], bytes]:
    """The document without its mixtures, and the text of all of it."""
    mixtures: list[bytes] = []

    def leave_out(law: Mixture) -> None:
        if (text := _TEXTS.get(law)) is None:
            text = _TEXTS[law] = b'"mixture":' + public_json(mixture_entry(law))
        mixtures.append(text)

    document = to_document(calibration, sequence, at, leave_out)
    parts = public_json(document).split(_GAP)
    return document, b"".join(chain(*zip(parts, [*mixtures, b""], strict=True)))
