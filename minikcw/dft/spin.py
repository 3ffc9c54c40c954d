"""How a calculation treats spin."""

from dataclasses import dataclass

CHANNEL_NAMES = ("up", "down")


@dataclass(frozen=True)
class Spin:
    """A closed shell by default. A collinear magnet has two channels, and a spinor two components."""

    channels: int = 1
    components: int = 1
    magnetisation: int = 0  # N↑ − N↓

    @property
    def occupancy(self) -> int:
        """The electrons in each occupied band."""
        return 2 // (self.channels * self.components)

    def occupied(self, electrons: int, channel: int) -> int:
        return (electrons + (-1) ** channel * self.magnetisation) * self.components // 2


CLOSED_SHELL = Spin()
SPINORS = Spin(components=2)
