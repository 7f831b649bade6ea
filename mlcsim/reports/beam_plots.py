"""The figures of one beam: its maps, its error by cause, and its motion against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MultipleLocator

from mlc_model.arrays import Floats, runs
from mlc_model.delivery import Activity, BeamDelivery
from mlcsim.reports.page import draw_map, embedded, new_figure, plot_style
from mlcsim.reports.wording import cause_title
from verifier.delivery_metrics import LeafErrors
from verifier.report import BeamReport

_GAMMA_COLOURS = LinearSegmentedColormap.from_list(
    "gamma", [(0, "#f2f8f0"), (0.5, "#3c8d5a"), (0.5001, "#f6b26b"), (1, "#b2182b")]
).with_extremes(bad="#e6e6e6")
_BANK_COLOURS = {"left": "#1f6fb4", "right": "#d9622b"}
_MOST_SAMPLES = 4000
_LOG_RATE_STEP_S = 0.25


@plot_style
def maps_figure(beam: BeamReport, reference: str, unit: str) -> str:
    """Draw the reference, the delivered fluence, their difference and gamma."""
    maps = beam.comparison
    figure = new_figure(_panel_height(beam, 4))
    panels = figure.subplots(1, 4, sharex=True, sharey=True)
    top = max(maps.target.max_mu, float(maps.delivered.max())) or 1.0
    limit = _error_scale(maps.error, top)
    gamma_title = "Gamma" if beam.target_gamma_pass_percent is None else "Gamma, no allowance"
    for axes, values, title, colours, low, high, label in (
        (panels[0], maps.target.values, reference, "viridis", 0, top, unit),
        (panels[1], maps.delivered, "Delivered", "viridis", 0, top, unit),
        (panels[2], maps.error, f"Delivered - {reference.lower()}", "RdBu_r", -limit, limit, unit),
        (
            panels[3],
            beam.gamma,
            gamma_title,
            _GAMMA_COLOURS,
            0,
            2,
            "gamma (grey: below the cutoff)",
        ),
    ):
        mesh = draw_map(axes, maps.target, values, title, colours, low, high)
        figure.colorbar(mesh, ax=axes, label=label, location="bottom", aspect=22)
    panels[0].set_ylabel("y (mm)")
    return embedded(figure)


@plot_style
def causes_figure(beam: BeamReport, unit: str) -> str | None:
    """Draw the causes that matter on one colour scale; None if fewer than two do."""
    maps = beam.comparison
    floor = 1e-6 * maps.target.max_mu
    causes = {key: part for key, part in maps.causes.items() if np.abs(part).max() > floor}
    if len(causes) < 2:
        return None
    figure = new_figure(_panel_height(beam, max(4, len(causes))) - 0.6)
    panels = figure.subplots(1, len(causes), sharex=True, sharey=True)
    limit = max(_error_scale(part, maps.target.max_mu) for part in causes.values())
    for axes, (key, part) in zip(panels, causes.items(), strict=True):
        mesh = draw_map(axes, maps.target, part, cause_title(key), "RdBu_r", -limit, limit)
    panels[0].set_ylabel("y (mm)")
    figure.colorbar(mesh, ax=list(panels), label=f"error ({unit})", shrink=0.8, pad=0.015)
    return embedded(figure)


@plot_style
def motion_figure(beam: BeamReport, unit: str, from_log: bool, beside: BeamDelivery | None) -> str:
    """Draw leaf positions, dose rate and gantry against time; `beside` is a simulation to add."""
    delivery = beam.delivery
    actual, time_s = delivery.actual, _since_beam_on(delivery)
    rows = (
        ["leaves"] * bool(actual.layers)
        + ["rate"]
        + ["gantry"] * bool(np.ptp(actual.gantry_deg) > 1)
    )
    heights = [2.2 if row == "leaves" else 1.2 for row in rows]
    figure = new_figure(sum(heights) + 0.5)
    column = figure.subplots(len(rows), 1, sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    panels = dict(zip(rows, column, strict=True))
    if "leaves" in panels:
        _draw_leaves(panels["leaves"], delivery, time_s)
    rate = panels["rate"]
    # A log's meter counts in coarse steps, which would show as flutter.
    step_s = _LOG_RATE_STEP_S if from_log and beam.ns is None else 0.0
    rate.stairs(*dose_rate(delivery, step_s), fill=True, color="#7d8fa3", label="delivered")
    if beside:
        rate.stairs(*dose_rate(beside), color="black", linewidth=0.8, label="simulated")
    holds = [
        (time_s[a], time_s[b] - time_s[a]) for a, b in runs(delivery.activity == Activity.HOLD)
    ]
    if holds:
        across = rate.get_xaxis_transform()
        rate.broken_barh(holds, (0, 1), transform=across, color="#f4b6b6", lw=0, label="beam hold")
    if beside or holds:
        rate.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, borderaxespad=0)
    rate.set(ylabel=f"dose rate\n({unit}/min)", ylim=(0, None))
    if "gantry" in panels:
        panels["gantry"].plot(time_s, actual.gantry_deg, color="#444")
        if np.ptp(actual.gantry_deg) > 120:
            panels["gantry"].yaxis.set_major_locator(MultipleLocator(90))
        panels["gantry"].yaxis.set_major_formatter(lambda angle, _: f"{angle % 360:g}")
        panels["gantry"].set_ylabel("gantry (deg)")
    column[-1].set_xlabel("time from beam-on (s)")
    column[-1].margins(x=0.005)
    return embedded(figure)


@plot_style
def leaf_error_figure(beam: BeamReport) -> str | None:
    """Draw each leaf's RMS position error; None if the leaves were where they should be."""
    actual, rms = beam.delivery.actual, LeafErrors(beam.delivery).rms_by_leaf
    if rms.max(initial=0) < 0.005:
        return None
    figure = new_figure(0.5 + 1.4 * len(actual.layers))
    panels = figure.subplots(len(actual.layers), 1, squeeze=False, sharey=True)[:, 0]
    for number, (axes, layer) in enumerate(zip(panels, actual.layers, strict=True), 1):
        pairs = np.arange(1, layer.pairs + 1)
        for shift, (bank, colour) in zip((-0.2, 0.2), _BANK_COLOURS.items(), strict=True):
            axes.bar(pairs + shift, rms[: layer.pairs], 0.4, color=colour, label=f"{bank} bank")
            rms = rms[layer.pairs :]
        layer_name = f", layer {number}" * (len(panels) > 1)
        axes.set(
            xlabel=f"leaf pair{layer_name}", ylabel="RMS error (mm)", xlim=(0, layer.pairs + 1)
        )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return embedded(figure)


def _draw_leaves(axes: Axes, delivery: BeamDelivery, time_s: Floats) -> None:
    samples = np.unique(np.linspace(0, len(time_s) - 1, _MOST_SAMPLES).round().astype(int))
    layers, jaws = delivery.actual.layers, delivery.expected.axes(samples)[:, -3:-1]
    in_view = np.concatenate(
        [(e[1:] > jaws.min()) & (e[:-1] < jaws.max()) for e in (layer.edges_mm for layer in layers)]
    )
    for bank, colour in _BANK_COLOURS.items():
        tips = np.hstack([getattr(layer, f"{bank}_mm")[samples] for layer in layers])
        moving = in_view & (np.ptp(tips, axis=0) > 0.1)
        tips = np.unique(tips[:, moving] if moving.any() else tips, axis=1)
        lines = [np.column_stack((time_s[samples], leaf)) for leaf in tips.T]
        bundle = LineCollection(lines, colors=colour, lw=0.7, alpha=0.6)
        axes.add_collection(bundle).set_label(f"{bank} bank")
    axes.autoscale_view()
    axes.set_ylabel("leaf tip (mm)")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)


def _since_beam_on(delivery: BeamDelivery) -> Floats:
    return delivery.time_s - delivery.time_s[delivery.timed_steps.start]


def dose_rate(delivery: BeamDelivery, step_s: float = 0.0) -> tuple[Floats, Floats]:
    """Return MU/min over steps of about `step_s`, and their edges. Rounding would blur any below 0.1 ms."""
    time_s = _since_beam_on(delivery)
    keep = np.concatenate(([True], np.diff(time_s) > 1e-4))
    if step_s:
        keep[1:-1] &= np.diff(time_s[:-1] // step_s) > 0
    return 60 * np.diff(delivery.actual.mu[keep]) / np.diff(time_s[keep]), time_s[keep]


def _error_scale(error: Floats, top: float) -> float:
    """Return a colour limit of at least 1% of the map, so that rounding does not look like error."""
    return max(float(np.abs(error).max()), 0.01 * top) or 1.0


def _panel_height(beam: BeamReport, panels: int) -> float:
    grid = beam.comparison.target
    aspect = np.ptp(grid.y_edges_mm) / np.ptp(grid.x_edges_mm)
    return float(np.clip(9.6 / panels * aspect, 1.0, 4.0)) + 1.55
