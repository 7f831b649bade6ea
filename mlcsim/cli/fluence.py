"""The command `fluence`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mlcsim
from mlcsim.cli import flags, plan_flags
from mlcsim.cli.terminal import print_list


@flags.reads_maps
def fluence(
    map_flags: flags.MapFlags,
    files: flags.Maps,
    out: Annotated[Path, Option(metavar="FILE", help="A .csv, .npy or .optimal_fluence file.")],
    source: plan_flags.Source = None,
    beam: plan_flags.Beams = None,
    mu: plan_flags.Mu = None,
    as_segments: plan_flags.AsSegments = False,
) -> None:
    """Write a map, or a plan's own fluence, in another format. Several maps get numbered files.

    A plan's fluence is that through opaque leaves, unless --from names a head.
    """
    from mlc_io.files import numbered_paths
    from mlcsim.planning.targets import NO_HEAD

    flags.announce_compiling()
    maps = plan_flags.read_targets(
        files, map_flags, source, beams=beam, mu=mu, as_segments=as_segments, usual_source=NO_HEAD
    )
    flags.protect_inputs([*files, source], numbered_paths(out, range(1, len(maps) + 1)))
    for each, path in zip(maps, mlcsim.write_fluence(maps, out), strict=True):
        x, y = each.x_edges_mm, each.y_edges_mm
        print(
            f"{path}: x {x[0]:g} to {x[-1]:g} mm, y {y[0]:g} to {y[-1]:g} mm, "
            f"up to {each.max_mu:.4g} MU"
        )
    notes = list(dict.fromkeys(note for each in maps for note in each.notes))
    print_list("note", notes, "and more")
