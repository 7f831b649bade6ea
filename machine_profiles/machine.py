"""The Machine schema. Its defaults are a machine with no limit but speed and dose rate."""

from collections.abc import Callable, Mapping
from math import inf
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, field_validator, model_serializer, model_validator

from machine_profiles.clinic_words import CLINIC_WORDS
from machine_profiles.energy import (
    SAME_ENERGY_MV,
    DosimetricGap,
    Energy,
    EnergyLike,
    EnergyValues,
    TongueGroove,
    Transmission,
)
from machine_profiles.leaf_widths import edges_of, refuse_decimal_commas, same_layers
from machine_profiles.panel import Panel
from mlc_io.schema import Limit, NonNegative, Positive, Settings
from mlc_model.arrays import Floats
from mlc_model.beam_settings import FFF, STANDARD, BeamSettings
from mlc_model.plan import Beam

FORMAT_VERSION = 1
FLATTENED_CEILING_MU_MIN = 600.0
"""A plan that asks for more than this is taken to use a flattening-filter-free beam."""
USUAL_ENERGY_MV = 6.0
HEAD_KEYS = ("mlc.dosimetric_gap_mm", "mlc.transmission")
"""The values that a clinic measures for its planning system, and on which fluence most depends."""

Seconds = Annotated[float, Field(ge=0, le=600)]
PathTolerance = Annotated[float, Field(ge=0.05)]


class Mlc(Settings):
    """The leaves. With no `leaf_widths_mm`, they are those of the map or plan.

    Leaves trail their set points by `lag_s`. With a finite `servo_frequency_rad_s` w and a
    `servo_damping` z, their error is also s^2 / (s^2 + 2 z w s + w^2) of the set point. Set
    points move at up to `max_speed_mm_s`, and a leaf that is behind at `catch_up_speed_factor`
    times that. `model` tells apart heads whose leaves have the same widths.
    """

    leaf_widths_mm: str = ""
    second_layer_widths_mm: str = ""
    max_speed_mm_s: Positive = 30.0
    beam_off_speed_factor: Positive = 1.0
    max_acceleration_mm_s2: Limit = inf
    lag_s: Annotated[float, Field(ge=0, le=1)] = 0.0
    overtravel_mm: Annotated[float, Field(ge=0)] = inf
    max_retraction_mm: Limit = inf
    max_span_mm: Limit = inf
    carriage_moves_with_beam_on: bool = True
    icc: bool = False
    dynamic: bool = True
    min_gap_mm: Annotated[float, Field(ge=0, le=50)] = 0.0
    transmission: Transmission = 0.0
    dosimetric_gap_mm: DosimetricGap = 0.0
    tongue_groove_mm: TongueGroove = 0.0
    servo_frequency_rad_s: Annotated[float, Field(ge=1)] = inf
    servo_damping: Annotated[float, Field(ge=0.1, le=10)] = 0.7
    catch_up_speed_factor: Annotated[float, Field(ge=1, le=10)] = 1.0
    carriage_speed_mm_s: Limit = inf
    carriage_acceleration_mm_s2: Limit = inf
    model: str = ""

    @field_validator("leaf_widths_mm", "second_layer_widths_mm", mode="before")
    @classmethod
    def _readable_widths(cls, value: Any) -> Any:
        text = ", ".join(map(str, value)) if isinstance(value, list | tuple) else value
        if isinstance(text, str):
            refuse_decimal_commas(text)
            edges_of(text)
        return text

    @model_validator(mode="after")
    def _first_layer_first(self) -> Self:
        if self.second_layer_widths_mm and not self.leaf_widths_mm:
            raise ValueError("second_layer_widths_mm needs leaf_widths_mm too")
        return self

    @property
    def layer_edges_mm(self) -> tuple[Floats, ...]:
        """Each layer's leaf edges, centred on the axis; none if the leaves adapt."""
        layers = (self.leaf_widths_mm, self.second_layer_widths_mm)
        return tuple(edges_of(widths) for widths in layers if widths.strip())

    def carries(self, beam: Beam) -> bool:
        """Return whether the beam was made for these leaves, or needs none in particular."""
        own, wanted = self.layer_edges_mm, [layer.edges_mm for layer in beam.layers]
        if not own or not wanted:
            return True
        return same_layers(own, wanted)

    def is_same_model(self, other: "Mlc") -> bool:
        """Return whether both are one model of MLC, whatever was measured or set for each.

        They are if their leaves have the same widths, unless they name different models. Leaves
        that adapt to the plan are the same only as others that do.
        """
        if self.model and other.model and self.model.casefold() != other.model.casefold():
            return False
        return same_layers(self.layer_edges_mm, other.layer_edges_mm)

    @property
    def shut_transmission(self) -> float:
        """The share that passes where every layer is shut."""
        return self.transmission ** max(1, len(self.layer_edges_mm))

    @property
    def tip_offset_mm(self) -> float:
        """How far radiation reaches under each rounded tip."""
        return self.dosimetric_gap_mm / 2


class Jaws(Settings):
    """The jaws. `tracking` means that they may move with the beam on.

    Their set points may cut a corner of the planned motion by `path_tolerance_mm`. The controller slows the
    delivery where their acceleration would not keep them within that.
    """

    x: bool = True
    y: bool = True
    tracking: bool = True
    max_speed_mm_s: Limit = inf
    max_x_acceleration_mm_s2: Limit = inf
    max_y_acceleration_mm_s2: Limit = inf
    path_tolerance_mm: PathTolerance = inf


class Gantry(Settings):
    """The gantry. `arcs` means that it may turn with the beam on.

    `path_tolerance_deg` is to the gantry what `Jaws.path_tolerance_mm` is to the jaws.
    """

    arcs: bool = True
    max_speed_deg_s: Positive = 6.0
    beam_off_speed_factor: Positive = 1.0
    max_acceleration_deg_s2: Limit = inf
    path_tolerance_deg: PathTolerance = inf


class Rotation(Settings):
    """The collimator or the couch, with keys that mean what the gantry's do."""

    max_speed_deg_s: Limit = inf
    max_acceleration_deg_s2: Limit = inf
    path_tolerance_deg: PathTolerance = inf


class Source(Settings):
    """The radiation beam.

    Without `flattened`, the machine has only an unflattened beam, whose top rate is
    `max_dose_rate_mu_min`. With no `energies_mv`, it has any energy. For `slow_start_s` after it
    comes on, the beam gives at most `slow_start_mu_min`: each time if `slow_restart`, and
    otherwise only the first time in a beam. A fitted plan has no step whose leaves are so slow
    that the dose rate must fall below `min_dose_rate_mu_min`.
    """

    max_dose_rate_mu_min: Positive = 600.0
    max_fff_dose_rate_mu_min: NonNegative = 0.0
    min_segment_mu: NonNegative = 0.0
    start_latency_s: Seconds = 0.0
    stop_latency_s: Seconds = 0.0
    segment_delay_s: Seconds = 0.0
    slow_start_s: Seconds = 0.0
    slow_start_mu_min: Positive = 45.0
    slow_restart: bool = True
    flattened: bool = True
    energies_mv: tuple[Positive, ...] = ()
    max_field_mm: Limit = inf
    min_dose_rate_mu_min: NonNegative = 0.0

    @property
    def max_mu_s(self) -> float:
        """The top dose rate of the flattened beam, in MU a second."""
        return self.max_dose_rate_mu_min / 60

    @property
    def top_rate_key(self) -> str:
        """The key that lowers `max_dose_rate_mu_min`, once that has been set to a beam's own."""
        is_fff = (
            FLATTENED_CEILING_MU_MIN < self.max_dose_rate_mu_min <= self.max_fff_dose_rate_mu_min
        )
        return "beam.max_fff_dose_rate_mu_min" if is_fff else "beam.max_dose_rate_mu_min"

    @property
    def min_mu_s(self) -> float:
        """The lowest dose rate that a plan may need, in MU a second; never above `max_mu_s`."""
        return min(self.min_dose_rate_mu_min, self.max_dose_rate_mu_min) / 60

    def lists_energy(self, energy_mv: float) -> bool:
        """Return whether `energies_mv` allows an energy."""
        energies = self.energies_mv
        return not energies or any(abs(energy_mv - each) < SAME_ENERGY_MV for each in energies)

    def ceiling_mu_min(
        self, planned_mu_min: float | None, fluence_mode: str | None = None
    ) -> float:
        """Return the top dose rate of a beam: what its plan asks for, if the machine has that.

        Args:
            planned_mu_min: The plan's dose rate, or None if it states none.
            fluence_mode: "standard" or "FFF". With any other, or None, a beam counts as
                flattening-filter-free if it asks for more than 600 MU/min.
        """
        if fluence_mode in (STANDARD, FFF):
            unflattened = fluence_mode == FFF
        else:
            unflattened = planned_mu_min is not None and planned_mu_min > FLATTENED_CEILING_MU_MIN
        top = self.max_dose_rate_mu_min
        if unflattened:
            top = max(top, self.max_fff_dose_rate_mu_min)
        return top if planned_mu_min is None else min(planned_mu_min, top)

    def ceilings_mu_min(self, beam: Beam) -> Floats:
        """Return the top dose rate from each of a beam's control points to the next."""
        if beam.dose_rates_mu_min is None:
            top = self.ceiling_mu_min(beam.dose_rate_mu_min, beam.fluence_mode)
            return np.full(len(beam.mu) - 1, top)
        asked = beam.dose_rates_mu_min[:-1]
        return np.minimum(asked, self.ceiling_mu_min(float(asked.max()), beam.fluence_mode))


class ControlLoop(Settings):
    """The control loop: its tick, when it holds the beam, and how long a beam may be."""

    period_s: Annotated[float, Field(ge=0.001, le=1)] = 0.02
    tolerance_mm: Annotated[float, Field(ge=0.01)] = 2.0
    hold_timeout_s: Annotated[float, Field(gt=0, le=600)] = 10.0
    max_control_points: Annotated[float, Field(ge=2)] = inf


class Machine(Settings):
    """A linac's limits and its head. It is immutable: `load_machine` makes a changed copy.

    Lengths are in mm at the isocentre, and `inf` means no limit. `mlcsim machines NAME` prints
    every key of a profile.

    Attributes:
        format_version: That of the profile's file.
        name, description: For reports.
        maker: Such as "Varian" or "Elekta", so that messages name a leaf as the maker does.
        assumed: The dotted keys whose values are guesses.
        fitted: The dotted keys whose values were fitted to logs or images.
        measured: Which of `mlc.transmission` and `mlc.dosimetric_gap_mm` are the user's own,
            even if they equal a shipped value. Setting one over another profile lists it.
        mlc, jaws, gantry, collimator, couch: The moving parts.
        beam: Dose rates, latencies and the delay between segments.
        controller: The control loop.
        energy: The values that differ for single energies, by names such as "6X" and "10FFF".
            `for_beam` and `at_energy` apply them.
        panel: The portal imager, if it has been calibrated.
    """

    other_words: ClassVar[Mapping[str, str]] = CLINIC_WORDS

    format_version: int = FORMAT_VERSION
    name: str = "custom"
    description: str = ""
    assumed: tuple[str, ...] = ()
    fitted: tuple[str, ...] = ()
    mlc: Mlc = Mlc()
    jaws: Jaws = Jaws()
    gantry: Gantry = Gantry()
    beam: Source = Source()
    controller: ControlLoop = ControlLoop()
    collimator: Rotation = Rotation()
    couch: Rotation = Rotation()
    energy: dict[str, EnergyValues] = Field(default_factory=dict)
    measured: tuple[str, ...] = ()
    maker: str = ""
    panel: Panel | None = None

    @field_validator("energy")
    @classmethod
    def _one_spelling(cls, tables: dict[str, EnergyValues]) -> dict[str, EnergyValues]:
        return {str(Energy.parse(name)): values for name, values in tables.items()}

    @model_validator(mode="after")
    def _only_beams_that_it_has(self) -> Self:
        for energy in map(Energy.parse, self.energy):
            if not energy.fff and not self.beam.flattened:
                raise ValueError(
                    f"[energy.{energy}] describes a flattened beam, but beam.flattened is false; "
                    f"call it [energy.{energy._replace(fff=True)}]"
                )
        return self

    @model_serializer(mode="wrap")
    def _without_absent_panel(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key != "panel" or self.panel}

    def __hash__(self) -> int:
        """Leave out `energy`, since a dict has no hash."""
        return hash(tuple(value for key, value in self if key != "energy"))

    def energy_of(self, beam: Beam | BeamSettings | None) -> Energy:
        """Return the energy at which this machine gives a beam.

        A beam that states no energy has 6 MV or, if `beam.energies_mv` lacks that, the first one
        listed. A beam that states no fluence mode is flattened, unless it asks for more than
        600 MU/min or the machine has no flattened beam.

        Args:
            beam: A beam, its settings, or None for one that states nothing.
        """
        source, stated = self.beam, beam or BeamSettings()
        energy_mv = stated.energy_mv
        if energy_mv is None:
            has_usual = source.lists_energy(USUAL_ENERGY_MV)
            energy_mv = USUAL_ENERGY_MV if has_usual else source.energies_mv[0]
        if stated.fluence_mode is not None:
            return Energy(energy_mv, stated.fluence_mode == FFF)
        is_fast = (stated.dose_rate_mu_min or 0.0) > FLATTENED_CEILING_MU_MIN
        return Energy(energy_mv, is_fast or not source.flattened)

    def for_beam(self, beam: Beam | BeamSettings | None) -> Self:
        """Return `at_energy` for the energy of a beam.

        Args:
            beam: A beam, its settings, or None for one that states nothing.
        """
        return self.at_energy(self.energy_of(beam)) if self.energy else self

    def at_energy(self, energy: EnergyLike) -> Self:
        """Return this machine with one energy's values in `mlc` and `beam`.

        The result has no `energy` tables, so asking it again changes nothing. For another energy,
        ask the whole machine.

        Args:
            energy: Such as "10FFF", or "6X" or 6 for a flattened beam.

        Raises:
            InputError: If `energy` is no photon energy.

        Examples:
            >>> import mlcsim
            >>> linac = mlcsim.load_machine("truebeam-hd120", {"energy.10FFF.transmission": 0.014})
            >>> linac.at_energy("10FFF").mlc.transmission, linac.at_energy(6).mlc.transmission
            (0.014, 0.012)
        """
        wanted = energy if isinstance(energy, Energy) else Energy.parse(energy)
        for name, values in self.energy.items():
            if Energy.parse(name).matches(wanted):
                return self._with_values(wanted, values)
        return self.model_copy(update={"energy": {}}) if self.energy else self

    def _with_values(self, energy: Energy, values: EnergyValues) -> Self:
        stated, source = values.model_dump(), self.beam
        mlc = {key: value for key, value in stated.items() if key in Mlc.model_fields}
        beam = {key: value for key, value in stated.items() if key in Source.model_fields}
        # A table also says that the machine has this beam.
        if energy.fff:
            top_mu_min = values.max_dose_rate_mu_min or source.ceiling_mu_min(None, FFF)
            beam["max_fff_dose_rate_mu_min"] = top_mu_min
        if not source.lists_energy(energy.mv):
            beam["energies_mv"] = (*source.energies_mv, energy.mv)
        replaced = values.replacing(energy)
        own = (key for key in HEAD_KEYS if key in replaced or key in self.measured)
        return self.model_copy(
            update={
                "mlc": self.mlc.model_copy(update=mlc),
                "beam": source.model_copy(update=beam),
                "assumed": tuple(key for key in self.assumed if key not in replaced),
                "fitted": tuple(key for key in self.fitted if key not in replaced),
                "measured": tuple(own),
                "energy": {},
            }
        )
