"""How late the frames or replies of a device went out."""

import math
from collections import Counter


class Lateness:
    """A histogram with bins 1 % wide, so that a run of any length takes little memory."""

    def __init__(self) -> None:
        self._bins, self._most_s = Counter[int](), 0.0

    def add(self, late_s: float) -> None:
        self._most_s = max(self._most_s, late_s)
        self._bins[math.ceil(100 * math.log(max(late_s, 1e-6)))] += 1

    def figures(self) -> dict[str, float]:
        """For the summary. Both are 0 until something has been sent."""
        return {"late_p99_ms": round(1000 * self._quantile_s(0.99), 3), "late_max_ms": round(1000 * self._most_s, 3)}

    def _quantile_s(self, fraction: float) -> float:
        """Rounded up."""
        bins = dict(self._bins)  # the sender's thread may be adding to it
        left = fraction * sum(bins.values())
        for edge in sorted(bins):
            if (left := left - bins[edge]) <= 0:
                return min(math.exp(edge / 100), self._most_s)
        return 0.0
