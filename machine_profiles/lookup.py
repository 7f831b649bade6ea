"""Finding a profile by name or path, following `extends`, and applying overrides."""

import os
import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from machine_profiles.changes import changed
from machine_profiles.machine import FORMAT_VERSION, HEAD_KEYS, Machine
from mlc_io.files import PathLike, resolve_path
from mlc_io.schema import check_version
from mlc_io.toml_file import read_toml
from mlc_model.errors import InputError, located, nearest

_SHIPPED = Path(__file__).with_name("profiles")
_MOST_REAL_TRANSMISSION = 0.09

MachineLike = Machine | PathLike


@cache
def machine_names() -> tuple[str, ...]:
    """Return the names of the shipped profiles, in order. `load_machine` takes any of them."""
    return tuple(sorted(path.stem for path in _SHIPPED.glob("*.toml")))


def load_machine(machine: MachineLike, overrides: Mapping[str, Any] | None = None) -> Machine:
    """Return a machine profile, with any values overridden.

    Args:
        machine: One of `machine_names()`, the path of a TOML profile, or a Machine.
        overrides: New values by dotted key, such as `{"mlc.max_speed_mm_s": 20}`. A value that is
            set here no longer counts as assumed or fitted. One energy's value has a key such as
            `energy.10FFF.transmission`.

    Raises:
        InputError: There is no such profile, or a key or a value is wrong. The message offers the
            nearest valid name.

    Examples:
        >>> import mlcsim
        >>> mlcsim.load_machine("halcyon", {"mlc.max_speed_mm_s": 40}).mlc.max_speed_mm_s
        40.0
    """
    if not isinstance(machine, Machine | str | os.PathLike):
        raise InputError(f"{machine!r:.60} is no machine; give a profile's name or path")
    if not isinstance(machine, Machine):
        path = find_profile(machine, Path())
        machine = _shipped(path) if path.parent == _SHIPPED else _read(path, ())
    if not overrides:
        return machine
    with located("machine override"):
        return changed(machine, overrides, by_user=True)


def shipped_head_keys(machine: Machine) -> tuple[str, ...]:
    """Return which of the leaf gap and the transmission are still a shipped profile's values.

    Give the machine for one energy, from `Machine.for_beam`. The ideal machines have none, as
    they describe no real head.
    """
    if not machine.mlc.layer_edges_mm:
        return ()
    shipped = [load_machine(name).mlc for name in machine_names()]
    same_model = [mlc for mlc in shipped if mlc.is_same_model(machine.mlc)]
    keys = []
    for key in HEAD_KEYS:
        name = key.removeprefix("mlc.")
        values = {getattr(mlc, name) for mlc in same_model or shipped}
        if key not in machine.measured and getattr(machine.mlc, name) in values:
            keys.append(key)
    return tuple(keys)


def find_profile(name: PathLike, folder: Path) -> Path:
    """Return the file of a shipped profile, or of a path taken from `folder`."""
    text = str(name).strip()
    if text.lower() in machine_names():
        return _SHIPPED / f"{text.lower()}.toml"
    path = resolve_path(text, folder)
    if not path.is_file() and path.suffix.lower() != ".toml":
        raise InputError(
            f"'{text}' is neither a shipped machine nor a profile file. "
            f"{nearest(text, machine_names())}"
        )
    return path


@cache
def _shipped(path: Path) -> Machine:
    return _read(path, ())


def _read(path: Path, children: tuple[Path, ...]) -> Machine:
    """Read a profile and those that it extends. `children` are the files that led to it."""
    with located(path):
        if path.resolve() in children:
            raise InputError("this profile extends itself; remove one 'extends' from the loop")
        table = read_toml(path)
        check_version(table, FORMAT_VERSION)
        if not table:
            raise InputError('the profile is empty; start it with extends = "ideal"')
        parent = table.pop("extends", None)
        base = Machine()
        if parent is not None:
            base = _read(find_profile(str(parent), path.parent), (*children, path.resolve()))
        # A profile that extends none may be a printed copy of a shipped one, values and all.
        by_user = parent is not None and path.parent != _SHIPPED
        machine = changed(base, {"name": path.stem, **table}, by_user)
    if not children:
        _warn_of_percent(machine, path)
    return machine


def _warn_of_percent(machine: Machine, path: Path) -> None:
    """Warn of a transmission that was probably typed in percent, such as an Agility's 0.4."""
    for head in (machine, *map(machine.at_energy, machine.energy)):
        share = head.mlc.transmission
        if share > _MOST_REAL_TRANSMISSION:
            message = (
                f"{path}: a transmission of {share:g} means {100 * share:g}%; "
                f"for {share:g}%, write {share / 100:g}"
            )
            warnings.warn(message, stacklevel=4)
