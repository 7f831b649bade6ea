// Each leaf's position error over the whole beam.

import { greatest } from "./arrays.js";
import { BANKS, fixed } from "./common.js";
import { add } from "./dom.js";
import { addKey, addLegend, Plot } from "./plot.js";

const LEAST_ERROR_SHOWN_MM = 0.005;
const BAR_WIDTH = 0.4;

/** Draws a chart for each layer, unless no leaf has an error that would show. */
export function drawLeafErrors(root, motion, choosePair) {
  const largest = greatest(motion.largestErrors);
  if (largest < LEAST_ERROR_SHOWN_MM) {
    return;
  }
  const legend = addLegend(root, "Error of each leaf, with the beam on");
  addKey(legend, "block left", "left leaf, RMS");
  addKey(legend, "block right", "right leaf, RMS");
  addKey(legend, "largest", "largest");
  motion.leafEdges.forEach((edges, layer) => {
    const chart = new Plot(root, {
      width: 1120,
      height: 120,
      margin: { left: 76, right: 12, top: 4, bottom: 36 },
      description: "The RMS and the largest error of each leaf",
      xLabel: motion.leafEdges.length > 1 ? `leaf pair of layer ${layer + 1}` : "leaf pair",
      yLabel: "mm",
    });
    chart.setX([0.4, edges.length - 0.4], { whole: true });
    chart.setY([0, 1.1 * largest]);
    for (const pair of motion.pairs.filter((each) => each.layer === layer)) {
      const group = add(chart.area, "g", { class: "pair-errors" });
      group.addEventListener("click", () => choosePair(pair));
      drawPairErrors(chart, group, motion, pair);
    }
  });
}

function drawPairErrors(chart, group, motion, pair) {
  const width = chart.x(BAR_WIDTH) - chart.x(0);
  const x = chart.x(pair.number - BAR_WIDTH);
  add(group, "rect", { class: "column", x, width: 2 * width, height: chart.height });
  const lines = BANKS.map((bank, k) => {
    const [rms, largest] = [motion.rmsErrors[pair[bank]], motion.largestErrors[pair[bank]]];
    const bar = { x: x + k * width, y: chart.y(rms), width, height: chart.bottom - chart.y(rms) };
    add(group, "rect", { class: `bar ${bank}`, ...bar });
    add(group, "path", {
      class: "trace largest",
      d: `M${bar.x},${chart.y(largest)}h${width}`,
    });
    return `${motion.leafName(pair[bank])}: ${fixed(rms, 3)} mm RMS, at most ${fixed(largest, 3)} mm`;
  });
  add(group, "title", {}, lines.join("\n"));
}
