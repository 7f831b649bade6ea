"""mlcsim's own plan format, which keeps every field of a Plan exactly."""

import dataclasses
import json
from typing import Any, Literal

import numpy as np

from mlc_io.schema import Finite, Positive, Settings, check_version
from mlc_model.arrays import frozen, frozen_edges
from mlc_model.beam_settings import TableTop
from mlc_model.errors import InputError, located
from mlc_model.limits import MAX_CONTROL_POINTS
from mlc_model.plan import Beam, Layer, Plan, Recipe, TreatmentUnit

FORMAT = "mlcsim-plan"
VERSION = 1
_KEYS_LEFT_OUT_IF_EMPTY = ("label", "uid", "delivered", "edges_assumed")
"""These are written only where they say something, so that other plans open in older releases."""


class _Layer(Settings):
    edges_mm: list[Any]
    left_mm: list[Any]
    right_mm: list[Any]
    edges_assumed: bool = False


class _Beam(Settings):
    mu: list[Any]
    layers: list[_Layer] = []  # noqa: RUF012 (pydantic copies defaults)
    x_jaws_mm: list[Any] | None = None
    y_jaws_mm: list[Any] | None = None
    gantry_deg: list[Any] | Finite = 0.0
    time_s: list[Any] | None = None
    collimator_deg: Finite = 0.0
    dose_rate_mu_min: float | None = None
    leaf_axis: Literal["x", "y"] = "x"
    number: int = 1
    name: str = ""
    fraction_group: int = 1
    energy_mv: Finite | None = None
    recipe: Recipe | None = None
    couch_deg: Finite = 0.0
    collimator_path_deg: list[Any] | None = None
    couch_path_deg: list[Any] | None = None
    dose_rates_mu_min: list[Any] | None = None
    fluence_mode: str | None = None
    fractions: int | None = None
    other_groups: tuple[tuple[int, int | None], ...] = ()
    isocentre_mm: tuple[Finite, Finite, Finite] | None = None
    patient_position: str | None = None
    table_top: TableTop | None = None
    source_axis_mm: Positive | None = None
    unmodelled: tuple[str, ...] = ()


class _Recipe(Settings):
    recipe: Recipe


class _Plan(Settings):
    format: str
    format_version: int = VERSION
    machine: str = ""
    notes: tuple[str, ...] = ()
    beams: list[_Beam]
    unit: TreatmentUnit | None = None
    label: str = ""
    uid: str = ""
    delivered: bool = False


def plan_to_json(plan: Plan) -> str:
    """Return the text of a plan file."""
    content: dict[str, Any] = {
        "format": FORMAT,
        "format_version": VERSION,
        **dataclasses.asdict(plan, dict_factory=_without_empty_keys),
    }
    for stored, beam in zip(content["beams"], plan.beams, strict=True):
        stored["recipe"] = beam.recipe and _stored_recipe(beam.recipe)
    return json.dumps(content, default=_plain_numbers) + "\n"


def plan_from_json(text: str) -> Plan:
    """Return the plan in a plan file's text."""
    content = _parsed(text)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f'this JSON is not a plan: it lacks "format": "{FORMAT}"')
    check_version(content, VERSION)
    stored = _Plan.parse(content)
    if not stored.beams:
        raise InputError("the plan has no beams, so there is nothing to deliver")
    fields = {field.name: getattr(stored, field.name) for field in dataclasses.fields(Plan)}
    return Plan(**{**fields, "beams": tuple(map(_beam, stored.beams))})


def recipe_to_json(recipe: Recipe) -> str:
    """Return a recipe as JSON, for a format that has no fields for it."""
    return json.dumps(_stored_recipe(recipe), default=_plain_numbers)


def recipe_from_json(text: str) -> Recipe:
    """Return the recipe that `recipe_to_json` wrote."""
    return _claimed_recipe(_Recipe.parse({"recipe": _parsed(text)}).recipe)


def _without_empty_keys(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in fields if key not in _KEYS_LEFT_OUT_IF_EMPTY or value}


def _plain_numbers(array: Any) -> Any:
    return np.asarray(array).tolist()


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON ({error}); the file may be cut short") from None


def _beam(stored: _Beam) -> Beam:
    with located(f"beam {stored.number}"):
        if len(stored.mu) > MAX_CONTROL_POINTS:
            raise InputError(f"{len(stored.mu)} control points; the limit is {MAX_CONTROL_POINTS}")
        recipe = stored.recipe and _claimed_recipe(stored.recipe)
        layers = tuple(Layer(**dict(layer)) for layer in stored.layers)
        return Beam(**{**dict(stored), "layers": layers, "recipe": recipe})


def _stored_recipe(recipe: Recipe) -> dict[str, Any]:
    return {key: value for key, value in dataclasses.asdict(recipe).items() if key != "from_file"}


def _claimed_recipe(recipe: Recipe) -> Recipe:
    """Mark a recipe as a file's claim, and refuse one that no sequencer can have written."""
    with located("its recipe"):
        frozen_edges(recipe.x_edges_mm, "x_edges_mm")
        frozen_edges(recipe.y_edges_mm, "y_edges_mm")
        frozen([recipe.shift_mm, recipe.lower_bound or 0.0], "shift_mm or lower_bound", (2,))
        if recipe.levels is not None and recipe.levels < 1:
            raise InputError(f"levels is {recipe.levels}; it must be 1 or more")
    return dataclasses.replace(recipe, from_file=True)
