"""A beam's energy as clinics name it, and the values that a profile may give for one energy."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import Field, model_serializer

from machine_profiles.clinic_words import CLINIC_WORDS
from mlc_io.schema import NonNegative, Positive, Settings
from mlc_model.beam_settings import FFF, STANDARD
from mlc_model.errors import InputError

Transmission = Annotated[float, Field(ge=0, le=0.5)]
DosimetricGap = Annotated[float, Field(ge=0, le=10)]
TongueGroove = Annotated[float, Field(ge=0, le=5)]

SAME_ENERGY_MV = 0.05
_HIGHEST_MV = 50
_NAME = re.compile(r"X?(\d+(?:\.\d+)?)(?:X|MV)*(FFF)?", re.IGNORECASE)


class Energy(NamedTuple):
    """A nominal energy, and whether the beam is flattening-filter-free. It prints as 6X or 10FFF."""

    mv: float
    fff: bool = False

    @classmethod
    def parse(cls, given: object) -> Self:
        """Read "10FFF", "10X-FFF", "6X", "6 MV" or 6. Without "FFF", the beam is flattened."""
        match = _NAME.fullmatch(re.sub(r"[\s_]|(?<=.)-", "", str(given)))
        if not match or not 0 < float(match[1]) <= _HIGHEST_MV:
            raise InputError(
                f"{given!r:.40} is no photon energy; give one in MV, such as 6X for a flattened "
                "beam or 10FFF for an unflattened one"
            )
        return cls(float(match[1]), bool(match[2]))

    @property
    def fluence_mode(self) -> str:
        """The value of `Beam.fluence_mode` for this energy."""
        return FFF if self.fff else STANDARD

    def matches(self, other: "Energy") -> bool:
        """Return whether both name the same beam, apart from rounding."""
        return self.fff == other.fff and abs(self.mv - other.mv) < SAME_ENERGY_MV

    def __str__(self) -> str:
        return f"{self.mv:g}{FFF if self.fff else 'X'}"


EnergyLike = Energy | str | float


class EnergyValues(Settings):
    """One `[energy.NAME]` table. A value that is None comes from `[mlc]` or `[beam]`."""

    other_words: ClassVar[Mapping[str, str]] = {
        pattern: key.partition(".")[2]
        for pattern, key in CLINIC_WORDS.items()
        if re.search("dosimetric|transmission|tongue|(min|max)_dose", key)
    }

    transmission: Transmission | None = None
    dosimetric_gap_mm: DosimetricGap | None = None
    tongue_groove_mm: TongueGroove | None = None
    max_dose_rate_mu_min: Positive | None = None
    min_dose_rate_mu_min: NonNegative | None = None

    @model_serializer(mode="wrap")
    def _only_stated(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value is not None}

    def replacing(self, energy: Energy) -> dict[str, float]:
        """Return the stated values by the profile's keys that they replace for that energy."""
        return {general_key(key, energy): value for key, value in self.model_dump().items()}


def general_key(key: str, energy: Energy) -> str:
    """Return the dotted key of `[mlc]` or `[beam]` for which a key of an energy's table stands."""
    if key == "max_dose_rate_mu_min" and energy.fff:
        return "beam.max_fff_dose_rate_mu_min"
    return f"beam.{key}" if key.endswith("_mu_min") else f"mlc.{key}"
