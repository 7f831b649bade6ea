"""Portal images"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import mlcsim
from benchmarks.harness import Figure, best_time, data_file, timed

MACHINES = {"A": "truebeam-millennium120", "G": "truebeam-millennium120", "H": "truebeam-hd120"}
"""The profile for each set of images of Varian's VMAT tests T2 and T3."""


def imaged(name: str, test: str) -> list[tuple[mlcsim.PortalImage, mlcsim.Beam]]:
    """Return the MLC image and the open field of one test, each with its beam."""
    plan = mlcsim.read_plan(data_file(f"portal/plan_{test}{'_HD' if name == 'H' else ''}.dcm"))
    images = (
        mlcsim.read_image(data_file(f"portal/{name}_{test}{end}.dcm")) for end in ("", "open")
    )
    return list(zip(images, plan.beams, strict=True))


def wrong_plans(beam: mlcsim.Beam) -> dict[str, mlcsim.Beam]:
    """Return beams against which the real image of this one must fail."""
    (leaves,) = beam.layers

    def moved(left_mm: float, right_mm: float) -> mlcsim.Beam:
        layer = mlcsim.Layer(leaves.edges_mm, leaves.left_mm + left_mm, leaves.right_mm + right_mm)
        return replace(beam, layers=(layer,))

    assert beam.x_jaws_mm is not None
    return {
        "3% more MU": replace(beam, mu=1.03 * beam.mu),
        "every gap 0.5 mm wider": moved(-0.25, 0.25),
        "the leaves shifted by 4 mm": moved(4, 4),
        "leaves and jaws shifted by -4 mm": replace(moved(-4, -4), x_jaws_mm=beam.x_jaws_mm - 4),
        "the T2 plan": mlcsim.read_plan(data_file("portal/plan_T2.dcm")).beams[0],
    }


def agreement() -> Iterator[Figure]:
    """Each panel is fitted on T2 and its open field, and tested on T3."""
    for name, start in MACHINES.items():
        found, seconds = timed(mlcsim.calibrate_panel, imaged(name, "T2"), start)
        compare = partial(mlcsim.compare_image, *imaged(name, "T3")[0], found.machine)
        usual, tight = compare(), compare({"gamma_percent": 2})
        yield Figure(f"Set {name}: gamma 3%/2 mm", usual.gamma_pass_percent, "%", at_least=95)
        yield Figure(f"Set {name}: gamma 2%/2 mm", tight.gamma_pass_percent, "%", at_least=90)
        if usual.mean_error_percent is not None:
            yield Figure(f"Set {name}: mean", usual.mean_error_percent, "%", at_most=1, at_least=-1)
        yield Figure(f"Set {name}: calibration", seconds, "s", at_most=10)
        yield Figure(f"Set {name}: comparison", best_time(compare, 3), "s", at_most=1)


def sensitivity() -> Iterator[Figure]:
    machine = mlcsim.calibrate_panel(imaged("A", "T2"), MACHINES["A"]).machine
    image, beam = imaged("A", "T3")[0]
    for name, wrong in wrong_plans(beam).items():
        result = mlcsim.compare_image(image, wrong, machine)
        label = f"A's T3 image against {name}: criteria missed"
        yield Figure(label, len(result.failures), at_least=1, beside=result.summary)


MEASUREMENTS = (agreement, sensitivity)
