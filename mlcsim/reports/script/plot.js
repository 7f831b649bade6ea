// A pair of axes in SVG, with an optional map of pixels beneath it.

import { sortNumbers } from "./arrays.js";
import { cellAt, clamp, settings } from "./common.js";
import { add } from "./dom.js";
import { linearScale, roundTicks } from "./scale.js";

const CANVAS_OVERSAMPLING = 2;
const TICK_LENGTH = 4;

/**
 * Sizes are in the units of the drawing, which is scaled to fill the width of its parent.
 * `x` and `y` turn data into those units, and what is drawn in `area` is clipped to the axes.
 */
export class Plot {
  constructor(parent, { width, height, margin, description, xLabel = "", yLabel = "" }) {
    this.width = width;
    this.height = height;
    this.left = margin.left;
    this.right = width - margin.right;
    this.top = margin.top;
    this.bottom = height - margin.bottom;
    this.x = linearScale(this.left, this.right);
    this.y = linearScale(this.bottom, this.top);

    this.box = add(parent, "div", { class: "plot" });
    this.svg = add(this.box, "svg", {
      viewBox: `0 0 ${width} ${height}`,
      role: "img",
      "aria-label": description,
    });
    const frame = {
      x: this.left,
      y: this.top,
      width: this.right - this.left,
      height: this.bottom - this.top,
    };
    this.area = add(this.svg, "svg", { ...frame, viewBox: Object.values(frame).join(" ") });
    add(this.svg, "rect", { ...frame, class: "frame" });
    this.xAxis = add(this.svg, "g", { class: "axis x" });
    this.yAxis = add(this.svg, "g", { class: "axis y" });
    this.addLabel(xLabel, `translate(${(this.left + this.right) / 2},${height - 4})`);
    this.addLabel(yLabel, `translate(11,${(this.top + this.bottom) / 2}) rotate(-90)`);
  }

  addLabel(text, transform) {
    add(this.svg, "text", { class: "axis-label", transform }, text);
  }

  /** Sets the range of x, and draws its ticks. `whole` keeps only those at whole numbers. */
  setX(domain, { labelled = true, whole = false } = {}) {
    this.x.domain = domain;
    this.xAxis.replaceChildren();
    const ticks = roundTicks(domain, Math.max(2, (this.right - this.left) / 70));
    for (const [value, text] of ticks.filter(([, text]) => !whole || Number.isInteger(+text))) {
      const tick = addTick(this.xAxis, this.x(value), this.bottom, { y2: TICK_LENGTH });
      add(tick, "text", { y: TICK_LENGTH + 11 }, labelled ? text : "");
    }
  }

  /** Sets the range of y, and draws its ticks: round ones, or those given as [value, text]. */
  setY(domain, ticks = roundTicks(domain, Math.max(3, (this.bottom - this.top) / 45))) {
    this.y.domain = domain;
    this.yAxis.replaceChildren();
    for (const [value, text] of ticks) {
      const tick = addTick(this.yAxis, this.left, this.y(value), { x2: -TICK_LENGTH });
      add(tick, "text", { x: -TICK_LENGTH - 3, y: 3.5 }, text);
    }
  }

  /** Returns the data coordinates under a pointer event. */
  pointer({ clientX, clientY }) {
    const toDrawing = this.svg.getScreenCTM().inverse();
    const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(toDrawing);
    return [this.x.invert(x), this.y.invert(y)];
  }

  /** Returns the path through points of data. A NaN breaks the line. */
  line(points) {
    let path = "";
    let penIsDown = false;
    for (const [x, y] of points) {
      if (!Number.isNaN(y)) {
        path += `${penIsDown ? "L" : "M"}${this.x(x).toFixed(2)},${this.y(y).toFixed(2)}`;
      }
      penIsDown = !Number.isNaN(y);
    }
    return path;
  }

  /** Paints `valueAt(row, column)` of a grid under the drawing, in a colour scale. */
  paint(xEdges, yEdges, valueAt, { scale, low, high }) {
    this.canvas ??= this.addCanvas();
    const { width, height } = this.canvas;
    const columns = cellsUnder(xEdges, this.x.domain, width);
    const rows = cellsUnder(yEdges, [...this.y.domain].reverse(), height);
    const colours = pixelsOf(scale);
    const levels = colours.length - 1;
    const colourOf = (value) => {
      const level = Math.ceil(((value - low) / (high - low)) * levels) - 1;
      return colours[Number.isNaN(level) ? levels : clamp(level, 0, levels - 1)];
    };
    const image = new ImageData(width, height);
    const pixels = new Uint32Array(image.data.buffer);
    for (let line = 0; line < height; line++) {
      const start = line * width;
      if (rows[line] === rows[line - 1]) {
        pixels.copyWithin(start, start - width, start);
      } else if (rows[line] >= 0) {
        for (let k = 0; k < width; k++) {
          if (columns[k] === columns[k - 1]) {
            pixels[start + k] = pixels[start + k - 1];
          } else if (columns[k] >= 0) {
            pixels[start + k] = colourOf(valueAt(rows[line], columns[k]));
          }
        }
      }
    }
    this.canvas.getContext("2d").putImageData(image, 0, 0);
  }

  addCanvas() {
    const [width, height] = [this.right - this.left, this.bottom - this.top];
    const canvas = add(this.box, "canvas", {
      width: Math.round(CANVAS_OVERSAMPLING * width),
      height: Math.round(CANVAS_OVERSAMPLING * height),
    });
    Object.assign(canvas.style, {
      left: `${(100 * this.left) / this.width}%`,
      top: `${(100 * this.top) / this.height}%`,
      width: `${(100 * width) / this.width}%`,
      height: `${(100 * height) / this.height}%`,
    });
    this.svg.before(canvas);
    return canvas;
  }
}

function addTick(axis, x, y, lineEnd) {
  const tick = add(axis, "g", { class: "tick", transform: `translate(${x},${y})` });
  add(tick, "line", lineEnd);
  return tick;
}

/** Adds the bar of a colour scale, with the words for its two ends. */
export function addColourBar(parent, scale, lowText, highText) {
  const bar = add(parent, "div", { class: "colour-bar" });
  add(bar, "span", {}, lowText);
  add(bar, "i", { class: `scale-${scale}` });
  add(bar, "span", {}, highText);
}

/** Adds a legend that has only its title so far, and returns it. */
export function addLegend(parent, title) {
  const legend = add(parent, "div", { class: "legend" });
  add(legend, "b", {}, title);
  return legend;
}

/** Adds an entry to a legend. `style` is the class that its sample shares with the drawing. */
export function addKey(legend, style, text) {
  const key = add(legend, "span", { class: "key" });
  add(key, "i", { class: style });
  add(key, "span", {}, text);
}

/** Returns the cell under each of `count` pixels across a range, or -1 outside the edges. */
function cellsUnder(edges, [from, to], count) {
  return Int32Array.from({ length: count }, (_, pixel) => {
    const position = from + ((pixel + 0.5) / count) * (to - from);
    return position < edges[0] || position > edges.at(-1) ? -1 : cellAt(edges, position);
  });
}

/** Returns a scale's colours as canvas pixels. The last is for a pixel that has no value. */
function pixelsOf(scale) {
  const rgb = settings.palettes[scale];
  const rgba = new Uint8ClampedArray((rgb.length / 3) * 4).fill(255);
  for (let level = 0; level < rgb.length / 3; level++) {
    rgba.set(rgb.slice(3 * level, 3 * level + 3), 4 * level);
  }
  return new Uint32Array(rgba.buffer);
}

/** Keeps the first, least, greatest and last point in each unit of width, so that no peak is lost. */
export function thinned(points, chart) {
  const kept = [];
  const columnOf = (k) => clamp(Math.floor(chart.x(points[k][0])), -1, chart.width);
  for (let first = 0, last = 0; first < points.length; first = last + 1) {
    let [least, most] = [first, first];
    const column = columnOf(first);
    for (last = first; last + 1 < points.length && columnOf(last + 1) === column; last++) {
      const value = points[last + 1][1];
      if (value < points[least][1] || Number.isNaN(points[least][1])) {
        least = last + 1;
      }
      if (value > points[most][1] || Number.isNaN(points[most][1])) {
        most = last + 1;
      }
    }
    for (const k of new Set(sortNumbers([first, least, most, last]))) {
      kept.push(points[k]);
    }
  }
  return kept;
}
