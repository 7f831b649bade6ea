"""The report in a real browser. Every page is a local file, and none may log or fetch anything."""

import re
from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim.planning.tradeoff_curve import TradeoffPoint
from mlcsim.reports import verification
from mlcsim.reports.comparison import write_comparison
from mlcsim.reports.tradeoff import write_tradeoff

from support import SCENARIOS, beam, data, deliver, ideal, replay

TRUEBEAM = "truebeam-millennium120"
HOSTILE = "</script><img src=x onerror=alert(1)>"

# Finds where things are on the screen, and turns that into mm by the ticks of the plot's own axes.
RULER = """(plot, axis) => {
  const ticks = [...plot.querySelectorAll(`.axis.${axis} .tick`)].map((tick) => {
    const box = tick.querySelector("line").getBoundingClientRect();
    return [axis === "x" ? box.x + box.width / 2 : box.y + box.height / 2, Number(tick.textContent)];
  });
  const [[first, firstMm], [last, lastMm]] = [ticks[0], ticks.at(-1)];
  const mmPerPixel = (lastMm - firstMm) / (last - first);
  return {
    mm: (pixel) => firstMm + (pixel - first) * mmPerPixel,
    pixel: (mm) => first + (mm - firstMm) / mmPerPixel,
  };
}"""
DRAWN_TIPS = f"""(head, axis) => {{
  const ruler = ({RULER})(head, axis);
  return Object.fromEntries([...head.querySelectorAll(".leaf")].map((leaf) => {{
    const box = leaf.getBoundingClientRect();
    const ends = (axis === "x" ? [box.left, box.right] : [box.bottom, box.top]).map(ruler.mm);
    return [leaf.dataset.leaf, leaf.dataset.leaf.startsWith("left") ? ends[1] : ends[0]];
  }}));
}}"""
SCREEN_POINT = f"(plot, [x, y]) => [({RULER})(plot, 'x').pixel(x), ({RULER})(plot, 'y').pixel(y)]"


@pytest.fixture
def show(open_file, tmp_path):
    """Write a report and open it. That of a single beam is waited for until it is drawn."""

    def show_one(report, title="", **options):
        mlcsim.write_report(report, tmp_path / "report.html", title)
        page = open_file(tmp_path / "report.html", **options)
        if len(report.beams) == 1 and options.get("java_script_enabled", True):
            page.wait_for_selector(".drawn")
        return page

    return show_one


def horseshoe():
    return mlcsim.read_fluence(SCENARIOS / "horseshoe.csv", bixel_mm=5)


def step_and_shoot():
    return deliver(horseshoe(), TRUEBEAM, "sweep", levels=3)


def halcyon_arc():
    random, layers = np.random.default_rng(1), []
    for edges in mlcsim.load_machine("halcyon").mlc.layer_edges_mm:
        middles = random.uniform(-30, 30, (4, len(edges) - 1))
        layers.append(mlcsim.Layer(edges, middles - 15, middles + 15))
    return replay(mlcsim.Beam([0, 20, 50, 60], layers, gantry_deg=[340, 355, 370, 385]), "halcyon")


def sweep_with(*faults):
    plan = mlcsim.sequence(horseshoe(), TRUEBEAM, "sliding-window")
    return mlcsim.simulate(plan, TRUEBEAM, faults)


def stuck_leaf():
    return mlcsim.verify(sweep_with({"kind": "stuck_leaf", "pair": 33, "at_percent": 30}))


def leaves_along_y():
    return replay(beam([0, 20], [[-20, -9], [5, 0]], [[-5, 0], [30, 12]], leaf_axis="y"))


def written_log(folder):
    mlcsim.write_log(sweep_with({"kind": "noise", "mm": 0.2}), folder / "log.bin")
    return mlcsim.verify(mlcsim.read_log(folder / "log.bin"))


def real_log():
    return mlcsim.verify(mlcsim.read_log(data("logs/A_demo.dlg")))


def since_beam_on(delivery):
    return delivery.time_s - delivery.time_s[np.argmax(np.diff(delivery.actual.mu) > 0)]


def slide_to(page, time_s):
    page.locator(".chosen [name=time]").evaluate(
        "(slider, time) => { slider.value = time; slider.dispatchEvent(new Event('input')); }",
        time_s,
    )


def gauge(page, name):
    return page.locator(f".chosen [data-gauge={name}]").inner_text()


def clock(page):
    return float(page.locator(".chosen [name=time]").input_value())


def leading_number(text):
    return float(re.match(r"[-+.\d]+", text)[0])


def point_at(page, plot, x_mm, y_mm):
    plot.scroll_into_view_if_needed()
    page.mouse.move(*plot.evaluate(SCREEN_POINT, [x_mm, y_mm]))


def assert_draws(page, delivery, time_s):
    """Check the drawn tips, the gantry and the MU against the delivery at that time."""
    actual, times = delivery.actual, since_beam_on(delivery)
    wanted = {}
    for number, layer in enumerate(actual.layers, 1):
        of_layer = f" of layer {number}" if len(actual.layers) > 1 else ""
        for bank, tips in (("left", layer.left_mm), ("right", layer.right_mm)):
            for pair, track in enumerate(tips.T, 1):
                wanted[f"{bank} leaf {pair}{of_layer}"] = np.interp(time_s, times, track)
    drawn = page.locator(".chosen .head").evaluate(DRAWN_TIPS, actual.leaf_axis)
    assert drawn == pytest.approx(wanted, abs=0.01)
    gantry, mu = (np.interp(time_s, times, series) for series in (actual.gantry_deg, actual.mu))
    assert leading_number(gauge(page, "gantry")) == pytest.approx(gantry % 360, abs=0.06)
    assert leading_number(gauge(page, "mu")) == pytest.approx(mu, abs=0.006)


@pytest.mark.parametrize(
    "make", [step_and_shoot, halcyon_arc, stuck_leaf, leaves_along_y, written_log, real_log]
)
def test_the_slider_shows_the_leaves_where_the_delivery_had_them(show, make, tmp_path):
    report = make(tmp_path) if make is written_log else make()
    page, delivery = show(report), report.beams[0].delivery
    end_s = since_beam_on(delivery)[-1]
    for share in (0.137, 0.81, 0.02):
        slide_to(page, share * end_s)
        assert_draws(page, delivery, share * end_s)

    slider = page.locator("[name=time]")
    slider.click(position={"x": 0.4 * slider.bounding_box()["width"], "y": 8})
    assert 0.2 * end_s < clock(page) < 0.45 * end_s
    assert_draws(page, delivery, clock(page))


def test_the_fluence_builds_up_to_what_the_integrator_gives(show):
    report = halcyon_arc()
    page, delivery = show(report), report.beams[0].delivery
    actual, plot = delivery.actual, page.locator(".build-up .plot")
    # The way back takes fluence away again.
    for sample in (len(actual.mu) - 1, len(actual.mu) // 3):
        so_far = actual.with_axes(actual.mu[: sample + 1], actual.axes()[: sample + 1])
        fluence = mlcsim.plan_fluence(so_far, 1.0)
        slide_to(page, since_beam_on(delivery)[sample])
        for x, y in ((-6.5, 2.5), (4.5, -47.5), (0.5, 52.5), (12.5, 17.5)):
            point_at(page, plot, x, y)
            shown = leading_number(page.locator(".build-up output").inner_text())
            row = np.searchsorted(fluence.y_edges_mm, y) - 1
            column = np.searchsorted(fluence.x_edges_mm, x) - 1
            # The page's columns are as wide as these pixels, but need not line up with them.
            near = fluence.values[row, column - 1 : column + 2]
            assert near.min() - 0.01 <= shown <= near.max() + 0.01


def test_a_violation_leads_to_its_beam_its_moment_and_its_leaf(show):
    healthy = sweep_with()
    faulty = sweep_with({"kind": "stuck_leaf", "pair": 33, "at_percent": 30})
    report = mlcsim.verify(replace(healthy, beams=healthy.beams + faulty.beams))
    page, delivery = show(report), report.beams[1].delivery
    page.wait_for_selector("#beam2.drawn.chosen")
    assert page.evaluate("scrollY") == 0
    page.locator("tr[data-beam=beam1]").click()

    page.get_by_role("link", name="interlock").click()
    page.wait_for_selector("#beam2 .mark-text:has-text('right leaf 33')")
    assert clock(page) == pytest.approx(since_beam_on(delivery)[-1], abs=1e-4)
    assert gauge(page, "pair") == "Pair 33"
    assert page.locator("#beam2 .leaf.astray").get_attribute("data-leaf") == "right leaf 33"
    error = (delivery.actual.layers[0].right_mm - delivery.expected.layers[0].right_mm)[-1, 32]
    assert float(gauge(page, "right-error")) == pytest.approx(error, abs=0.006)
    assert_draws(page, delivery, clock(page))
    assert not page.locator("#beam1").is_visible()

    hold = [each for each in delivery.timeline if each.kind == "hold"][-1]
    page.locator(".mark.hold").last.click()
    assert clock(page) == pytest.approx(
        hold.start_s - delivery.time_s[0] + since_beam_on(delivery)[0], abs=1e-4
    )
    assert (gauge(page, "state"), gauge(page, "reason")) == (
        "Beam held",
        "Held for right leaf 33 (A33)",
    )
    assert page.locator(".mark.fault").text_content().startswith("Fault: stuck leaf, right leaf 33")

    page.get_by_role("link", name="Previous beam").click()
    page.wait_for_selector("#beam1.drawn.chosen")
    assert page.locator("#beam1 .mark.hold").count() == 0


def test_gating_is_marked_and_the_keyboard_reaches_everything(show):
    def gate(linac):
        for reason in ("gate", HOSTILE):
            yield linac.env.timeout(1)
            linac.hold(reason)
            yield linac.env.timeout(0.5)
            linac.release(reason)

    sweep = beam([0, 40], [[0, 0], [20, 30]], [[9, 9], [29, 39]], name=HOSTILE)
    machine = ideal(beam__max_dose_rate_mu_min=600)
    report = mlcsim.verify(mlcsim.simulate(mlcsim.Plan((sweep,)), machine, processes=[gate]))
    page, times = show(report, HOSTILE), since_beam_on(report.beams[0].delivery)
    assert page.locator("h1").inner_text().endswith(HOSTILE)

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)
        return clock(page)

    for _ in range(30):
        if page.evaluate("document.activeElement.name") != "time":
            press("Tab")
    assert press("Home", "ArrowRight", "ArrowRight") == pytest.approx(times[2], abs=1e-4)
    assert press("n") == pytest.approx(1, abs=1e-4)
    assert (gauge(page, "state"), gauge(page, "reason")) == ("Beam held", "Gate shut")
    assert press("n") == pytest.approx(2.5, abs=1e-4)
    assert page.locator(".mark-text").inner_text() == f"Paused: {HOSTILE}"
    assert press("p", "Shift+ArrowRight") == pytest.approx(2, abs=1e-4)
    assert (gauge(page, "state"), gauge(page, "rate")) == ("Beam on", "600 MU/min")
    press("ArrowDown")
    assert gauge(page, "pair") == "Pair 1"

    page.locator("[name=window]").select_option("1")
    page.locator("[name=speed]").select_option("16")
    page.locator("[name=time]").press("Space")
    page.locator("[data-gauge=state]", has_text="Beam ended").wait_for()
    assert page.locator("[name=play]").inner_text() == "Play"
    assert clock(page) == pytest.approx(5, abs=1e-4)


def test_maps_give_their_values_and_profiles_under_the_pointer(show):
    target = mlcsim.FluenceMap.from_array([[10, 40, 0, 30], [20, 20, 20, 0], [0, 5, 5, 0]])
    report = deliver(target, TRUEBEAM, "sweep", levels=8)
    page, maps = show(report), report.beams[0].comparison
    page.get_by_role("button", name="Bixel by bixel").click()
    view = page.locator(".map-view:visible")
    x, y = ((e[1:] + e[:-1]) / 2 for e in (maps.target.x_edges_mm, maps.target.y_edges_mm))

    def assert_probe_at(row, column):
        shown = [leading_number(text) for text in view.locator("output").all_inner_texts()]
        wanted = maps.target.values, maps.delivered, maps.error, report.beams[0].gamma
        assert shown == pytest.approx([each[row, column] for each in wanted], abs=0.011)
        assert f"at y = {y[row]:.1f} mm" in view.locator(".profiles").inner_text()

    row, column = np.argwhere(maps.target.values == 40)[0]
    point_at(page, view.locator(".plot").nth(1), x[column] + 2, y[row] - 2)
    assert_probe_at(row, column)
    view.locator(".map-row").press("ArrowUp")
    assert_probe_at(row + 1, column)

    heights = view.locator(".profiles .plot").first.evaluate(
        f"""(plot) => {{
          const path = plot.querySelector(".delivered");
          return path.getAttribute("d").slice(1).split("L").map((point) => {{
            const onScreen = new DOMPoint(...point.split(",")).matrixTransform(path.getScreenCTM());
            return ({RULER})(plot, "y").mm(onScreen.y);
          }});
        }}"""
    )
    assert heights[::2] == pytest.approx(maps.delivered[row + 1], abs=0.02)
    rises = view.locator(".critical-path circle").all_text_contents()
    assert rises == [f"Critical path: +{mu}.00 MU" for mu in (10, 30, 30)]


def test_print_and_a_page_without_scripts_show_every_beam(show):
    one = sweep_with()
    report = mlcsim.verify(replace(one, beams=one.beams * 3))
    page = show(report)
    page.locator("tr[data-beam=beam2]").click()
    page.wait_for_selector("#beam2.drawn")
    page.emulate_media(media="print")
    assert page.locator("section.beam:visible").count() == 3
    assert page.locator(".stills img:visible").count() == 1 * 4
    assert page.locator("#beam2 .map-view:visible").count() == 3
    assert page.locator("button:visible, select:visible").count() == 0

    page = show(report, java_script_enabled=False)
    assert page.locator("h1").inner_text().startswith("PASS")
    assert page.locator(".stills img:visible").count() == 3 * 4
    assert page.locator(".tables:visible").count() == 3


def test_a_thinned_replay_says_so_and_is_exact_at_the_worst_error(show, monkeypatch):
    monkeypatch.setattr(verification, "MOTION_BYTES", 100_000)
    monkeypatch.setattr(verification, "MAPS_BYTES", 10_000)
    report = mlcsim.verify(sweep_with({"kind": "noise", "mm": 0.2}))
    page = show(report)
    assert "To keep this file small" in page.locator(".thinned").inner_text()
    assert "each pixel here joins" in page.locator(".map-view:visible").inner_text()
    page.locator(".mark.error").click()
    errors = [abs(float(gauge(page, f"{bank}-error"))) for bank in ("left", "right")]
    assert max(errors) == pytest.approx(report.beams[0].max_leaf_error_mm, abs=0.006)


def test_a_beam_of_jaws_alone_runs_in_a_notebook_s_frame(open_file, tmp_path):
    wedge = mlcsim.Beam([0, 9], x_jaws_mm=[[-20, 20]] * 2, y_jaws_mm=[[-30, 30], [20, 30]])
    report = mlcsim.verify(mlcsim.simulate(mlcsim.Plan((wedge, wedge)), "ideal"))
    (tmp_path / "cell.html").write_text(report._repr_html_(), "utf-8")
    frame = open_file(tmp_path / "cell.html").frame_locator("iframe")
    frame.locator("tr[data-beam=beam2] a").click()
    frame.locator("#beam2.drawn").wait_for()
    frame.locator("#beam2 [name=time]").press("End")
    assert frame.locator("#beam2 [data-gauge=mu]").inner_text() == "9.00 of 9.00"


def test_the_planar_gamma_is_read_as_a_value(show):
    report = step_and_shoot()
    page, planar = show(report), report.beams[0].planar
    row, column = np.argwhere((planar.gamma > 0.3) & (planar.gamma < 0.9))[0]
    view = page.locator(".map-view:visible")
    x, y = planar.grid.x_edges_mm[column] + 0.5, planar.grid.y_edges_mm[row] + 0.5
    point_at(page, view.locator(".plot").first, x, y)
    shown = float(view.locator("output").last.inner_text())
    assert shown == pytest.approx(planar.gamma[row, column], abs=0.011)


def test_a_healthy_clinac_s_trailing_leaves_are_not_red(show):
    quick = beam([0, 5], [[-40] * 4, [30] * 4], [[-30] * 4, [40] * 4], edges=[-10, -5, 0, 5, 10])
    report = replay(quick, "clinac-millennium120")
    page = show(report)
    page.locator(".mark.error").click()
    assert abs(float(gauge(page, "left-error"))) > 1
    assert (page.locator(".leaf.astray").count(), page.inner_text(".leaf-limit")) == (0, "2")


def test_no_page_scrolls_sideways_on_a_phone(open_file, tmp_path):
    long_name = "Name" * 30
    target = mlcsim.FluenceMap.from_array([[10, 20, 10]], name=long_name)
    plan = replace(mlcsim.sequence([target] * 2, "ideal"), label=long_name, uid="1.2345" * 10)
    mlcsim.write_report(mlcsim.verify(mlcsim.simulate(plan, "ideal")), tmp_path / "0.html")
    results = mlcsim.compare(target, "ideal", methods=["sweep", "engel"])
    write_comparison(results, tmp_path / "1.html", long_name)
    points = [TradeoffPoint(k, each.plan, each.report) for k, each in enumerate(results, 1)]
    write_tradeoff(points, [], tmp_path / "2.html", long_name)
    mlcsim.write_plan(plan, tmp_path / "plan.json")
    (tmp_path / "s.toml").write_text(
        'plans = "plan.json"\nvary.beam.max_dose_rate_mu_min = [99, 600]'
    )
    mlcsim.run_study(tmp_path / "s.toml", tmp_path, workers=1, report=tmp_path / "3.html")
    for number in range(4):
        page = open_file(tmp_path / f"{number}.html", viewport={"width": 390, "height": 800})
        if number == 0:
            page.wait_for_selector(".drawn")
        assert page.evaluate("document.documentElement.scrollWidth") == 390, number
