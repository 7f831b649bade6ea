"""Reading the portal images in files and folders, each with the beam that it is of."""

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from machine_profiles.machine import Machine
from mlc_io.images.rtimage import NotAPortalImageError, image_in
from mlc_io.logs.stored import files_in
from mlc_model.errors import InputError, located
from mlc_model.plan import Beam, Plan
from mlc_model.portal_image import PortalImage
from verifier.portal.matching import OtherBeamError, match_image


class MatchedImage(NamedTuple):
    """An image, its file and its beam. `notes` say how the beam was found."""

    path: Path
    image: PortalImage
    beam: Beam
    notes: tuple[str, ...]


class Skipped(NamedTuple):
    """A file of a folder that was passed over."""

    path: Path
    why: str


def matched_images(
    paths: Sequence[Path],
    plans: Sequence[Plan],
    machine: Machine,
    numbers: Collection[int] | None = None,
) -> tuple[list[MatchedImage], list[Skipped]]:
    """Return the images that are of these plans, and the files of the folders that are not.

    A file that is named must be an image of one of the beams. A folder may hold anything else too,
    but a damaged image in it is an error, since it may be the one that would have failed.

    Args:
        paths: Files and folders.
        plans: The plans, with all their beams.
        machine: The profile with which images that name no beam are recognised.
        numbers: The only beams that are wanted, if not all are.

    Raises:
        InputError: A file cannot be used, or there is no image of the beams.
    """
    named = {os.path.realpath(path) for path in paths}
    images, skipped = {}, []
    for file in _distinct_files(paths):
        with located(file):
            try:
                images[file] = image_in(file)
            except NotAPortalImageError as error:
                if os.path.realpath(file) in named:
                    raise
                skipped.append(Skipped(file, _cause(error)))

    # A copy of a plan has a new UID. So another UID tells only if some images have the plan's own.
    uids = {plan.uid for plan in plans}
    uid_tells = any(image.plan_uid in uids for image in images.values())
    matched = []
    for file, image in images.items():
        is_named = os.path.realpath(file) in named
        with located(file):
            try:
                if not is_named and uid_tells and image.plan_uid and image.plan_uid not in uids:
                    raise OtherBeamError("the image is of another plan")
                # A file that is named is held to the wanted beams, so that a user can pair the two.
                beam, notes = match_image(image, plans, machine, numbers if is_named else None)
                if numbers and beam.number not in numbers:
                    raise OtherBeamError(
                        f"the image is of beam {beam.number}, which is not asked for"
                    )
                matched.append(MatchedImage(file, image, beam, notes))
            except OtherBeamError as error:
                if is_named:
                    raise
                skipped.append(Skipped(file, str(error)))
    if not matched:
        example = f" ({skipped[-1].path.name}: {skipped[-1].why})" if skipped else ""
        places = ", ".join(map(str, paths))
        raise InputError(f"{places}: there is no portal image of these beams here{example}")
    return matched, skipped


def _distinct_files(paths: Sequence[Path]) -> Iterator[Path]:
    seen = set()
    for path in paths:
        with located(path):
            files = list(files_in(path))
        for file in files:
            if os.path.realpath(file) not in seen:
                seen.add(os.path.realpath(file))
                yield file


def _cause(error: InputError) -> str:
    """Return an error's text without the remedy that follows it."""
    return str(error).partition(";")[0]
