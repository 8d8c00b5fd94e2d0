"""An entry of the config's data.variations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ecgflow.errors import EcgflowError, require_positive, require_share
from ecgflow.transforms.augmentation import log_of_factor
from ecgflow.transforms.noise_bank import checked_range
from ecgflow.utils.components import checked_options


@dataclass(frozen=True)
class Variation:
    """One kind of altered copy.

    Attributes:
        count: How many of each recording. A fraction is a chance.
        duration_s: Their length, or the shortest and the longest.
        rhythm: Put the person's beats on another rhythm, simulated or from ltafdb.
        speed: The most that a copy is played faster or slower by.
        mix_leads: The share of copies whose leads are mixed into others.
        one_lead: The share of copies that keep just one lead.
        snr_db: Add recorded noise at this ratio, or between the lowest and the highest.
        noise_sources: Files of noise. By default those of nstdb.
        noise_until_s: Use only those files' first seconds.
        shortest_source_s: Leave out the recordings that are shorter.
    """

    count: float = 1.0
    duration_s: float | list[float] = 300.0
    rhythm: Literal["simulated", "ltafdb"] | None = None
    speed: float = 1.0
    mix_leads: float = 0.0
    one_lead: float = 0.0
    snr_db: float | list[float] | None = None
    noise_sources: list[str] | None = None
    noise_until_s: float | None = None
    shortest_source_s: float = 0.0

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> "Variation":
        return cls(**checked_options(cls, entry, "data.variations"))

    def __post_init__(self) -> None:
        require_positive(count=self.count, noise_until_s=self.noise_until_s)
        if checked_range("A variation's duration_s", self.duration_s)[0] < 5:
            raise EcgflowError(f"A variation lasts 5 s or more, not {self.duration_s}.")
        log_of_factor("speed", self.speed)
        require_share("mix_leads", self.mix_leads)
        require_share("one_lead", self.one_lead)
        if self.snr_db is not None:
            checked_range("A variation's snr_db", self.snr_db)
