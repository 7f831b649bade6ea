"""What a study varies, and the words for it."""

from dataclasses import dataclass
from typing import Any

from mlcsim.study.prose import amount, capitalised

_NAMED = {"machine": "machine", "method": "method", "faults": "fault set", "energy": "energy"}
"""The factors whose levels are names, and their nouns."""

_NOUNS = {
    "levels": "level count",
    "mlc.max_speed_mm_s": "leaf speed",
    "mlc.max_acceleration_mm_s2": "leaf acceleration",
    "mlc.dosimetric_gap_mm": "dosimetric leaf gap",
    "mlc.tongue_groove_mm": "tongue-and-groove width",
    "mlc.min_gap_mm": "minimum leaf gap",
    "mlc.carriage_speed_mm_s": "carriage speed",
    "jaws.max_speed_mm_s": "jaw speed",
    "gantry.max_speed_deg_s": "gantry speed",
    "beam.max_dose_rate_mu_min": "top dose rate",
    "beam.max_fff_dose_rate_mu_min": "top FFF dose rate",
    "beam.min_segment_mu": "minimum segment",
    "options.time_s": "allowed time",
    "options.time_limit_s": "search time",
    "options.segments": "segment limit",
    "faults.speed_mm_s": "slow-leaf speed",
    "faults.mm": "leaf fault",
    "faults.percent": "dose-rate droop",
    "faults.duration_s": "interruption",
    "faults.at_percent": "fault onset",
    "faults.open_percent": "gate duty cycle",
    "faults.period_s": "breathing period",
    "faults.latency_s": "gate latency",
}
_GROUP_WORDS = {"mlc": "leaf", "jaws": "jaw", "options": "", "faults": "fault"}
_UNITS = {
    "_mm_s2": "mm/s\u00b2",
    "_deg_s2": "deg/s\u00b2",
    "_mu_min_s": "MU/min/s",
    "_mm_s": "mm/s",
    "_deg_s": "deg/s",
    "_rad_s": "rad/s",
    "_mu_min": "MU/min",
    "_percent": "%",
    "_deg": "deg",
    "_mm": "mm",
    "_mu": "MU",
    "_s": "s",
}
"""By the end of a key, the longest first."""


@dataclass(frozen=True)
class Quantity:
    """A key of a study, such as `mlc.max_speed_mm_s`, as a reader would call it."""

    name: str

    @property
    def unit(self) -> str:
        """The unit that the key's name ends in, or ""."""
        return _UNITS.get(self._unit_suffix, "")

    @property
    def noun(self) -> str:
        """The key in words, such as "leaf speed"."""
        if known := _NAMED.get(self.name) or _NOUNS.get(self.name):
            return known
        group, _, key = self.name.removesuffix(self._unit_suffix).partition(".")
        words = f"{_GROUP_WORDS.get(group, group)} {key}"
        return words.replace("_", " ").replace(".", " ").strip()

    @property
    def title(self) -> str:
        """The noun with the unit, for an axis or a column."""
        noun = capitalised(self.noun)
        return f"{noun} ({self.unit})" if self.unit else noun

    def with_unit(self, text: str) -> str:
        """Return the text of a value, followed by the unit."""
        return amount(text, self.unit)

    def of(self, text: str) -> str:
        """Return a phrase such as "a leaf speed of 15 mm/s"."""
        article = "an" if self.noun[0] in "aeiou" else "a"
        return f"{article} {self.noun} of {self.with_unit(text)}"

    @property
    def _unit_suffix(self) -> str:
        spelt = self.name.replace(".", "_")
        return next((suffix for suffix in _UNITS if spelt.endswith(suffix)), "")


@dataclass(frozen=True)
class Factor(Quantity):
    """A key that a study varies. Its `levels` are compared with the one at the index `baseline`."""

    levels: tuple[Any, ...]
    baseline: int = 0

    @property
    def is_numeric(self) -> bool:
        """Whether the levels lie on a scale."""
        return self.name not in _NAMED and all(type(each) in (int, float) for each in self.levels)

    @property
    def in_order(self) -> list[int]:
        """The indices of the levels: ascending if they are numbers, and otherwise as listed."""
        indices = range(len(self.levels))
        return sorted(indices, key=self.levels.__getitem__) if self.is_numeric else list(indices)

    def text(self, level: int) -> str:
        """Return the level at an index, without its unit."""
        return level_text(self.levels[level])

    def phrase(self, level: int) -> str:
        """Return the level at an index as the subject of a sentence."""
        if self.is_numeric:
            return self.of(self.text(level))
        if self.name in _NAMED:
            return f"the {self.noun} {self.text(level)}"
        return f"setting {self.name} to {self.text(level)}"


def level_text(value: Any) -> str:
    """Return a factor's value as a study's file would spell it."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)
