"""How long to wait before connecting again."""

import random

FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0


def pause_after(failures: int, longest: float = LONGEST_PAUSE) -> float:
    """Capped, and jittered so that a venue's clients do not all come back at once."""
    return min(FIRST_PAUSE * 2.0 ** min(failures - 1, 10), longest) * random.uniform(0.5, 1)
