"""What evenly spaced frequencies imply."""

from typing import Any

from .._signal.traces import PULSE_WIDTHS


class Sampled:
    """A base for anything with `frequencies`, in Hz."""

    frequencies: Any

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency, in Hz."""
        return float(self.frequencies[0]), float(self.frequencies[-1])

    @property
    def period(self) -> float:
        """One over the frequency interval: the longest response that the frequencies can hold, in s."""
        return float(1 / (self.frequencies[1] - self.frequencies[0]))

    @property
    def span(self) -> float:
        """The default room for one signature, in s."""
        return PULSE_WIDTHS / (self.band[1] - self.band[0])
