"""The report of portal images in a real browser."""

import pytest

import mlcsim

from portal_images import CENTRES, dicom_image, exposure, lopsided, save, true_machine


def test_a_click_shows_the_values_and_profiles_of_that_point(open_file, tmp_path):
    beam = lopsided(name="</script><img src=x onerror=alert(1)>")
    # The short arm of the L, along +y, gets 20% too much.
    mu = exposure(beam) * (1 + 0.2 * (CENTRES[:, None] > 10))
    image = mlcsim.read_image(save(dicom_image(beam, mu), tmp_path / "RI.dcm"))
    result = mlcsim.compare_image(image, beam, true_machine())
    mlcsim.write_image_report([result, result], tmp_path / "report.html")
    page = open_file(tmp_path / "report.html", viewport={"width": 390, "height": 800})
    page.wait_for_selector("#image-2.drawn")
    assert page.inner_text("h1").startswith("FAIL")
    assert beam.name in page.inner_text("#image-1 h2")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390

    section = page.locator("#image-1")
    plot = section.locator(".map.measured")
    plot.scroll_into_view_if_needed()
    x_tick, y_tick = (
        plot.locator(f".axis.{axis} .tick").filter(has=page.get_by_text(mm, exact=True))
        for axis, mm in (("x", "0"), ("y", "50"))
    )
    x_box, y_box = (tick.locator("line").bounding_box() for tick in (x_tick, y_tick))
    page.mouse.click(x_box["x"] + x_box["width"] / 2, y_box["y"] + y_box["height"] / 2)
    for key in ["ArrowLeft"] * 12 + ["ArrowDown"] * 30:
        page.keyboard.press(key)
    at_y, at_x = (
        float(text.split()[-2]) for text in section.locator(".legend b").all_inner_texts()
    )
    assert (at_x, at_y) == pytest.approx((-12, 20), abs=1.6)
    measured, predicted, difference, gamma = (
        float(text.rstrip("%")) for text in section.locator("output").all_inner_texts()
    )
    assert measured == pytest.approx(1.2 * predicted, rel=0.01)
    assert difference == pytest.approx(measured - predicted, abs=0.11)
    assert gamma > 1
