// A beam's maps, with a probe that reads their values and cuts a profile each way.

import { greatest, steps } from "./arrays.js";
import { cellAt, clamp, fixed, middleOf, settings, signed, widened } from "./common.js";
import { add } from "./dom.js";
import { addColourBar, addKey, addLegend, Plot } from "./plot.js";
import { unpackRows, unpackSeries } from "./unpack.js";

const MAP_WIDTH = 274;
const MAP_MARGIN = { left: 44, right: 6, top: 4, bottom: 36 };
const MAP_HEIGHTS = [110, 270];
const MOST_CELLS_AS_STAIRS = 70;
const LONG_STEP_CELLS = 10;
const PROFILED = ["reference", "delivered", "cause"];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

/** Draws each view of map_views.py, under a row of buttons that choose between them. */
export async function drawMaps(parent, views, criticalPath) {
  const tabs = add(parent, "div", { class: "tabs" });
  const shown = [];
  const choose = (chosen) => {
    shown.forEach(({ button, root }, index) => {
      button.setAttribute("aria-pressed", index === chosen);
      root.classList.toggle("behind", index !== chosen);
    });
  };
  for (const [index, view] of views.entries()) {
    const button = add(tabs, "button", { type: "button" }, view.title);
    button.addEventListener("click", () => choose(index));
    shown.push({ button, root: new MapView(parent, await unpackView(view), criticalPath).root });
  }
  choose(0);
}

async function unpackView(view) {
  const panels = [];
  for (const panel of view.panels) {
    let rows = panel.rows && (await unpackRows(panel.rows));
    if (panel.role === "gamma") {
      rows = rows.map((row) => row.map((value) => (value < 0 ? Number.NaN : value)));
    }
    panels.push({ ...panel, rows });
  }
  const [reference, delivered, difference] = ["reference", "delivered", "difference"].map((role) =>
    panels.find((panel) => panel.role === role),
  );
  if (delivered) {
    delivered.rows = reference.rows.map((row, i) => row.map((mu, j) => mu + difference.rows[i][j]));
  }
  const [xEdges, yEdges] = [await unpackSeries(view.xEdges), await unpackSeries(view.yEdges)];
  return { ...view, panels, xEdges, yEdges };
}

class MapView {
  constructor(parent, view, criticalPath) {
    this.view = view;
    this.root = add(parent, "div", { class: "map-view" });
    add(this.root, "h4", { class: "print-only" }, view.title);
    this.row = add(this.root, "div", {
      class: "map-row",
      tabindex: 0,
      role: "group",
      "aria-label": `${view.title}. The arrow keys move the probe.`,
    });
    this.row.addEventListener("keydown", (event) => this.onKey(event));
    this.maps = view.panels.map((panel) => this.addMap(panel));
    const profiles = add(this.root, "div", { class: "profiles" });
    this.profiles = { x: this.addProfile(profiles, "x"), y: this.addProfile(profiles, "y") };
    this.spoken = add(this.root, "p", { class: "unseen", role: "status" });

    const notes = [view.caption];
    if (view.merged > 1) {
      notes.push(
        `To keep this file small, each pixel here joins ${view.merged} by ${view.merged}.`,
      );
    }
    const reference = this.maps.find(({ panel }) => panel.role === "reference");
    if (reference && criticalPath?.bixels.length) {
      drawCriticalPath(reference.plot, criticalPath);
      notes.push(
        `The white line is the critical path: the rises at its dots force ${fixed(criticalPath.mu, 2)} ${settings.unit}.`,
      );
    }
    add(this.root, "p", { class: "aside" }, notes.join(" "));
    this.probe(...this.worstPixel());
  }

  addMap(panel) {
    const { xEdges, yEdges } = this.view;
    const figure = add(this.row, "figure");
    const caption = add(figure, "figcaption");
    add(caption, "span", {}, panel.title);
    const readout = add(caption, "output", { "aria-live": "off" });

    // A millimetre is as long in x as in y, so a map that is very tall or wide gets a border.
    const [x, y] = [xEdges, yEdges].map((edges) => [edges[0], edges.at(-1)]);
    const width = MAP_WIDTH - MAP_MARGIN.left - MAP_MARGIN.right;
    const height = clamp((width * (y[1] - y[0])) / (x[1] - x[0]), ...MAP_HEIGHTS);
    const mmPerUnit = Math.max((x[1] - x[0]) / width, (y[1] - y[0]) / height);
    const plot = new Plot(figure, {
      width: MAP_WIDTH,
      height: height + MAP_MARGIN.top + MAP_MARGIN.bottom,
      margin: MAP_MARGIN,
      description: `Map: ${panel.title}`,
      xLabel: "x (mm)",
      yLabel: "y (mm)",
    });
    plot.setX(widened(x, width * mmPerUnit));
    plot.setY(widened(y, height * mmPerUnit));
    plot.paint(xEdges, yEdges, (row, column) => panel.rows[row][column], panel);
    addColourBar(figure, panel.scale, ...scaleEnds(panel));
    const follow = (event) => {
      const [atX, atY] = plot.pointer(event);
      this.probe(cellAt(yEdges, atY), cellAt(xEdges, atX));
    };
    plot.svg.addEventListener("pointermove", follow);
    plot.svg.addEventListener("pointerdown", follow);
    const cross = add(plot.area, "path", { class: `cross on-${panel.scale}` });
    return { panel, plot, readout, cross };
  }

  addProfile(parent, axis) {
    const figure = add(parent, "figure");
    const legend = addLegend(figure, "");
    const title = legend.querySelector("b");
    const plot = new Plot(figure, {
      width: 554,
      height: 160,
      margin: { ...MAP_MARGIN, top: 6 },
      description: `Profile along ${axis} through the probe`,
      xLabel: `${axis} (mm)`,
      yLabel: settings.unit,
    });
    const edges = this.view[`${axis}Edges`];
    const panels = this.view.panels.filter((panel) => PROFILED.includes(panel.role));
    plot.setX([edges[0], edges.at(-1)]);
    plot.setY([1.05 * panels[0].low, 1.05 * panels[0].high]);
    const cursor = add(plot.area, "path", { class: "cross" });
    const lines = panels.map((panel, k) => {
      const style = panel.role === "cause" ? `cause${k + 1}` : panel.role;
      addKey(legend, style, panel.title.toLowerCase());
      return { panel, path: add(plot.area, "path", { class: `trace ${style}` }) };
    });
    return { plot, edges, title, cursor, lines };
  }

  /** Returns the row and column of the largest error, where the probe starts. */
  worstPixel() {
    const errors = this.view.panels.filter((panel) => panel.scale === "difference");
    const { xEdges, yEdges } = this.view;
    let worst = { size: 0, pixel: [cellAt(yEdges, 0), cellAt(xEdges, 0)] };
    for (const { rows } of errors) {
      rows.forEach((values, row) => {
        values.forEach((mu, column) => {
          if (Math.abs(mu) > worst.size) {
            worst = { size: Math.abs(mu), pixel: [row, column] };
          }
        });
      });
    }
    return worst.pixel;
  }

  onKey(event) {
    if (!(event.key in ARROWS) || event.altKey || event.ctrlKey || event.metaKey) {
      return;
    }
    event.preventDefault();
    const [right, up] = ARROWS[event.key].map(
      (sign) => sign * (event.shiftKey ? LONG_STEP_CELLS : 1),
    );
    const [row, column] = this.pixel;
    const { xEdges, yEdges } = this.view;
    this.probe(clamp(row + up, 0, yEdges.length - 2), clamp(column + right, 0, xEdges.length - 2));
    const values = this.maps.map(({ panel, readout }) => `${panel.title} ${readout.textContent}`);
    const places = [this.profiles.y, this.profiles.x].map(({ title }) => title.textContent);
    this.spoken.textContent = [...places, ...values].join(". ");
  }

  probe(row, column) {
    this.pixel = [row, column];
    const x = middleOf(this.view.xEdges, column);
    const y = middleOf(this.view.yEdges, row);
    for (const { panel, plot, readout, cross } of this.maps) {
      readout.textContent = valueText(panel, panel.rows[row][column], this.view.decimals);
      cross.setAttribute("d", `M${plot.x(x)},0V${plot.height}M0,${plot.y(y)}H${plot.width}`);
    }
    drawProfile(this.profiles.x, `Along x, at y = ${fixed(y, 1)} mm`, x, (rows, k) => rows[row][k]);
    drawProfile(
      this.profiles.y,
      `Along y, at x = ${fixed(x, 1)} mm`,
      y,
      (rows, k) => rows[k][column],
    );
  }
}

function drawProfile({ plot, edges, title, cursor, lines }, text, position, valueAt) {
  title.textContent = text;
  cursor.setAttribute("d", `M${plot.x(position)},0V${plot.height}`);
  const cells = steps(0, edges.length - 1);
  const places = (k) =>
    cells.length > MOST_CELLS_AS_STAIRS ? [middleOf(edges, k)] : [edges[k], edges[k + 1]];
  for (const { panel, path } of lines) {
    const points = cells.flatMap((k) => places(k).map((mm) => [mm, valueAt(panel.rows, k)]));
    path.setAttribute("d", plot.line(points));
  }
}

function drawCriticalPath(plot, { bixels, leafAxis }) {
  // The path enters and leaves the map along the leaves.
  const [start, end] = plot[leafAxis].domain;
  const along = `${leafAxis}_mm`;
  const corners = [{ ...bixels[0], [along]: start }, ...bixels, { ...bixels.at(-1), [along]: end }];
  const group = add(plot.area, "g", { class: "critical-path" });
  const d = plot.line(corners.map((bixel) => [bixel.x_mm, bixel.y_mm]));
  add(group, "path", { class: "halo", d });
  add(group, "path", { d });
  const mostMu = greatest(bixels.map((bixel) => bixel.gain_mu));
  for (const bixel of bixels.filter((each) => each.gain_mu > 0)) {
    const dot = add(group, "circle", {
      cx: plot.x(bixel.x_mm),
      cy: plot.y(bixel.y_mm),
      r: 1 + 3 * Math.sqrt(bixel.gain_mu / mostMu),
    });
    add(dot, "title", {}, `Critical path: +${fixed(bixel.gain_mu, 2)} ${settings.unit}`);
  }
}

function scaleEnds({ role, low, high }) {
  const round = (value) => `${Number(value.toPrecision(3))}`;
  return [round(low), role === "gamma" ? round(high) : `${round(high)} ${settings.unit}`];
}

function valueText({ role, scale, high }, value, decimals) {
  if (Number.isNaN(value)) {
    return "below cutoff";
  }
  if (role === "gamma") {
    return value >= high ? `${high} or more` : fixed(value, 2);
  }
  const number =
    scale === "difference" ? signed(value, decimals) : fixed(Math.max(value, 0), decimals);
  return `${number} ${settings.unit}`;
}
