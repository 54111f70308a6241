"""What is kept of a FIX session for `volfeed doctor`."""

import re

from volfeed.adapters.live.fix.instruments import LEG_NAMING, NAMING
from volfeed.adapters.live.fix.wire import DATA_TAGS, HEADER_TAGS, Fields, as_read
from volfeed.config.venues import FixSource

# What the books are made from. A short secret may occur in these by chance, and must stay.
_READ = frozenset({
    *NAMING, *LEG_NAMING, 34, 35, 43, 45, 52, 122, 146, 262, 268, 269, 270, 271, 276, 278, 279, 280,
    281, 290, 320, 371, 373, 379, 380, 393, 555, 560, 893, 1023,
})  # fmt: skip
_PRIVATE = frozenset({
    *HEADER_TAGS, *DATA_TAGS, *DATA_TAGS.values(), 1, 79, 109, 448, 523, 553, 554, 925,
})  # fmt: skip


class Redactor:
    """Other tags are kept, since they show where a venue's dialect differs."""

    def __init__(self, source: FixSource) -> None:
        self._dropped = (_PRIVATE | source.logon_fields.keys()) - _READ
        secrets = [re.escape(as_read(word)) for word in source.secret_words()]
        names = filter(None, (source.username, source.sender))
        self._private = re.compile(
            "|".join([*secrets, *(rf"\b{re.escape(as_read(name))}\b" for name in names)])
        )

    def redacted(self, fields: Fields) -> Fields:
        return [
            (tag, value if tag in _READ else self._private.sub("***", value))
            for tag, value in fields
            if tag not in self._dropped
        ]
