"""Laying new values over a machine: those of a profile that extends it, or overrides."""

import warnings
from collections.abc import Mapping
from typing import Any

from machine_profiles.energy import Energy, EnergyValues, general_key
from machine_profiles.machine import HEAD_KEYS, Machine
from mlc_io.toml_file import flattened, overlaid
from mlc_model.errors import InputError, located

_EnergyTables = dict[str, dict[str, Any]]


def changed(machine: Machine, changes: Mapping[str, Any], by_user: bool) -> Machine:
    """Return the machine with changes, whose keys may be nested or dotted.

    A value that is set anew is no longer assumed or fitted, unless the changes list it as such.
    With `by_user`, a leaf gap or transmission that is set counts as measured.
    """
    of_energies = {key: changes[key] for key in changes if str(key).split(".")[0] == "energy"}
    keys = flattened({key: changes[key] for key in changes if key not in of_energies})
    table = overlaid(machine.model_dump(), keys)

    new_tables = _energy_tables(of_energies)
    for name, values in new_tables.items():
        with located(f"[energy.{name}]"):
            table["energy"][name] = EnergyValues.parse({**table["energy"].get(name, {}), **values})

    for origin in ("assumed", "fitted", "measured"):
        listed = keys.get(origin, [])
        if isinstance(listed, list | tuple):
            inherited = (key for key in getattr(machine, origin) if key not in keys)
            table[origin] = list(dict.fromkeys([*inherited, *map(str, listed)]))
    result = Machine.parse(table)

    if by_user:
        newly = (key for key in HEAD_KEYS if key in keys and key not in result.assumed)
        measured = tuple(sorted({*result.measured, *newly}))
        result = result.model_copy(update={"measured": measured})
    if "mlc.model" not in keys and not result.mlc.is_same_model(machine.mlc):
        # Leaves of other widths are no longer the model that the base profile names.
        result = result.model_copy(update={"mlc": result.mlc.model_copy(update={"model": ""})})
    _warn_of_hidden_values(machine, keys, new_tables)
    return result


def _energy_tables(changes: Mapping[str, Any]) -> _EnergyTables:
    """Gather the keys under `energy` by each energy's usual name, which may hold a dot: 2.5X."""
    tables: _EnergyTables = {}
    spellings: dict[str, str] = {}
    for key, value in _with_empty_tables(changes).items():
        spelling, _, last = key.removeprefix("energy").removeprefix(".").rpartition(".")
        if not spelling:
            if not last and isinstance(value, Mapping):
                continue
            raise InputError(
                f"'{key}' is no key. An energy's values go in a table such as [energy.10FFF], and "
                "the energies that a machine has in beam.energies_mv"
            )
        with located(f"[energy.{spelling}]"):
            name = str(Energy.parse(spelling))
        if spellings.setdefault(name, spelling) != spelling:
            raise InputError(
                f"[energy.{spellings[name]}] and [energy.{spelling}] are the same beam; keep one"
            )
        tables.setdefault(name, {}).update({last: value} if last else {})
    return tables


def _with_empty_tables(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return dotted keys as `flattened` does, and for each empty table a key that ends in a dot."""
    flat: dict[str, Any] = {} if table or not prefix else {prefix: {}}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= _with_empty_tables(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _warn_of_hidden_values(base: Machine, keys: Mapping[str, Any], tables: _EnergyTables) -> None:
    """Warn of each new value that does not reach an energy, because the base gave that its own."""
    for name, values in base.energy.items():
        for key in values.model_dump():
            hidden = general_key(key, Energy.parse(name))
            if hidden in keys and key not in tables.get(name, {}):
                message = (
                    f"{hidden} does not apply to {name}, which has its own value in {base.name}; "
                    f"set energy.{name}.{key} to change that"
                )
                warnings.warn(message, stacklevel=4)
