"""The part of the command `calibrate` that fits an imaging panel."""

from pathlib import Path
from typing import TYPE_CHECKING

import mlcsim
from mlcsim.cli.terminal import json_text, print_list, print_table

if TYPE_CHECKING:
    from machine_profiles.machine import Machine


def calibrate_from_images(
    paths: list[Path], plan_files: list[Path], start: "Machine", out: Path, as_json: bool
) -> None:
    """Fit the panel to the images in some files and folders, write the profile, and print the fit."""
    from machine_profiles.writer import profile_toml
    from mlc_io.files import write_whole
    from mlcsim.cli.image_files import matched_images
    from verifier.portal.calibration import CAUTION, calibrate_named

    images, skipped = matched_images(paths, [mlcsim.read_plan(file) for file in plan_files], start)
    found = calibrate_named({str(each.path): (each.image, each.beam) for each in images}, start)
    panel, mlc = found.panel, start.at_energy(found.panel.energy).mlc
    assert panel.dosimetric_gap_mm is not None and panel.transmission is not None

    # The images go unnamed in the profile, since a file's name may hold a patient's.
    comment = f"# The [panel] of {start.name!r}, fitted to {len(images)} images.\n# Caution: {CAUTION}.\n\n"
    write_whole(out, comment + profile_toml(mlcsim.load_machine(found.machine, {"name": out.stem})))
    results = list(zip(images, found.comparisons, strict=True))
    if as_json:
        content = {
            "panel": panel.model_dump(),
            "mlc": {"dosimetric_gap_mm": mlc.dosimetric_gap_mm, "transmission": mlc.transmission},
            "images": [{"file": str(each.path), **result.to_dict()} for each, result in results],
            "skipped": [{"file": str(path), "why": why} for path, why in skipped],
            "notes": list(found.notes),
        }
        print(json_text(content), end="")
        return

    print(f"Fitted the panel of {start.name} at {panel.energy} to:")
    for each, result in results:
        print(f"  {each.path}, beam {each.beam.number}: {result.summary}")
    gain = "not fitted" if "panel.gain" in found.machine.assumed else f"{panel.gain:.3f}"
    rows = [
        ["leaf gap (DLG), mm", f"{panel.dosimetric_gap_mm:.2f}", f"{mlc.dosimetric_gap_mm:.2f}"],
        ["transmission, %", f"{100 * panel.transmission:.2f}", f"{100 * mlc.transmission:.2f}"],
        ["CU for 100 MU at 10 x 10 cm", gain, ""],
    ]
    print_table(["", "panel", "[mlc], unchanged"], rows)
    print_list("note", found.notes)
    print_list("skipped", [f"{path}: {why}" for path, why in skipped])
    print("The fit is untested until 'mlcsim image' has judged an image of another plan.")
    print(f"profile: {out}")
