// The report of portal images: four maps of each, and profiles through a point that is picked.

import { steps } from "./arrays.js";
import { cellAt, clamp, fixed, middleOf, settings, signed, widened } from "./common.js";
import { add } from "./dom.js";
import { addColourBar, addKey, addLegend, Plot } from "./plot.js";
import { unpackRows } from "./unpack.js";

const IMAGE_MARGIN = { left: 44, right: 8, top: 6, bottom: 34 };
const PROFILE_MARGIN = { left: 44, right: 10, top: 6, bottom: 34 };
const TALLEST_MAP = 1.6;
const ARROW_STEPS = {
  ArrowLeft: [0, -1],
  ArrowRight: [0, 1],
  ArrowUp: [1, 0],
  ArrowDown: [-1, 0],
};

/** Returns a function that gives a packed map's value at a row and a column, or NaN. */
async function lookUp(packed) {
  const rows = await unpackRows(packed);
  return (row, column) => (rows[row][column] > settings.noValue / 2 ? rows[row][column] : NaN);
}

function ends(edges) {
  return [edges[0], edges.at(-1)];
}

/** Adds one map. Returns its plot, and a function that marks a pixel and shows its value. */
function addMap(parent, view, { xEdges, yEdges }, valueAt, width) {
  const figure = add(parent, "figure", { class: `map ${view.key}` });
  const caption = add(figure, "figcaption");
  add(caption, "span", {}, view.title);
  const output = add(caption, "output");

  // Both axes have one scale. A long, thin field gets room beside it.
  const [wide, tall] = [xEdges, yEdges].map((edges) => edges.at(-1) - edges[0]);
  const spanX = Math.max(wide, tall / TALLEST_MAP);
  const spanY = Math.max(tall, wide / TALLEST_MAP);
  const innerHeight = ((width - IMAGE_MARGIN.left - IMAGE_MARGIN.right) * spanY) / spanX;
  const plot = new Plot(figure, {
    width,
    height: innerHeight + IMAGE_MARGIN.top + IMAGE_MARGIN.bottom,
    margin: IMAGE_MARGIN,
    description: view.title,
    xLabel: "x (mm)",
    yLabel: "y (mm)",
  });
  plot.setX(widened(ends(xEdges), spanX));
  plot.setY(widened(ends(yEdges), spanY));
  plot.paint(xEdges, yEdges, valueAt, view);
  addColourBar(figure, view.scale, `${fixed(view.low, 0)}`, `${fixed(view.high, 0)}${view.unit}`);

  const cross = add(plot.area, "path", { class: "cross" });
  const format = view.low < 0 ? signed : fixed;
  const mark = (row, column) => {
    const [x, y] = [plot.x(middleOf(xEdges, column)), plot.y(middleOf(yEdges, row))];
    cross.setAttribute("d", `M${x},${plot.top}V${plot.bottom}M${plot.left},${y}H${plot.right}`);
    const value = valueAt(row, column);
    output.textContent = Number.isNaN(value)
      ? "none"
      : format(value, view.unit ? 1 : 2) + view.unit;
  };
  return { plot, mark };
}

/** Adds the chart of profiles along one axis. Returns a function that draws those of one line. */
function addProfiles(parent, axis, edges, width) {
  const figure = add(parent, "figure", { class: `profile along-${axis}` });
  const legend = addLegend(figure, "");
  addKey(legend, "measured", "measured");
  addKey(legend, "predicted", "predicted");
  const plot = new Plot(figure, {
    width,
    height: 230,
    margin: PROFILE_MARGIN,
    description: `Profiles along ${axis}`,
    xLabel: `${axis} (mm)`,
    yLabel: "% of the predicted peak",
  });
  plot.setX(ends(edges));
  const cross = add(plot.area, "path", { class: "cross" });
  const traces = ["predicted", "measured"].map((key) => [
    key,
    add(plot.area, "path", { class: `trace ${key}` }),
  ]);
  const cells = steps(0, edges.length - 1);

  return (where, picked, valueAt) => {
    legend.firstChild.textContent = `Along ${axis}, at ${where} mm`;
    const values = traces.flatMap(([key]) => cells.map((cell) => valueAt(key, cell) || 0));
    plot.setY([0, 1.05 * Math.max(100, ...values)]);
    for (const [key, trace] of traces) {
      const points = cells.map((cell) => [middleOf(edges, cell), valueAt(key, cell)]);
      trace.setAttribute("d", plot.line(points));
    }
    cross.setAttribute("d", `M${plot.x(middleOf(edges, picked))},${plot.top}V${plot.bottom}`);
  };
}

async function drawImage(section) {
  const data = JSON.parse(section.querySelector("script").textContent);
  const { xEdges, yEdges } = data;
  const [measured, predicted, gamma] = await Promise.all(
    [data.measured, data.predicted, data.gamma].map(lookUp),
  );
  const difference = (row, column) => measured(row, column) - predicted(row, column);
  const values = { measured, predicted, difference, gamma };

  // A phone gets smaller drawings, so that their text is scaled down less.
  const isNarrow = section.clientWidth < 500;
  const [mapWidth, profileWidth] = isNarrow ? [200, 360] : [270, 550];
  const maps = data.views.map((view) =>
    addMap(section.querySelector(".maps"), view, data, values[view.key], mapWidth),
  );
  const alongX = addProfiles(section.querySelector(".profiles"), "x", xEdges, profileWidth);
  const alongY = addProfiles(section.querySelector(".profiles"), "y", yEdges, profileWidth);

  let [row, column] = data.start;
  const pick = (newRow, newColumn) => {
    row = clamp(newRow, 0, yEdges.length - 2);
    column = clamp(newColumn, 0, xEdges.length - 2);
    for (const { mark } of maps) {
      mark(row, column);
    }
    alongX(`y = ${fixed(middleOf(yEdges, row), 1)}`, column, (key, k) => values[key](row, k));
    alongY(`x = ${fixed(middleOf(xEdges, column), 1)}`, row, (key, k) => values[key](k, column));
  };
  for (const { plot } of maps) {
    const pickUnder = (event) => {
      const [x, y] = plot.pointer(event);
      pick(cellAt(yEdges, y), cellAt(xEdges, x));
    };
    plot.svg.setAttribute("tabindex", 0);
    plot.svg.addEventListener("click", pickUnder);
    plot.svg.addEventListener("mousemove", (event) => event.buttons && pickUnder(event));
    plot.svg.addEventListener("keydown", (event) => {
      const step = ARROW_STEPS[event.key];
      if (step) {
        event.preventDefault();
        pick(row + step[0], column + step[1]);
      }
    });
  }
  pick(row, column);
  section.querySelector(".hint").hidden = false;
  section.classList.add("drawn");
}

for (const section of document.querySelectorAll("section.image")) {
  await drawImage(section);
}
