import pytest

import mlcsim

from portal_images import dicom_image, save


@pytest.fixture
def image_of(tmp_path):
    """Write an RT Image as `dicom_image` does, and read it."""

    def written_and_read(*args, **options):
        return mlcsim.read_image(save(dicom_image(*args, **options), tmp_path / "RI.dcm"))

    return written_and_read
