// The delivery against time: lanes of marks, and charts of the dose rate, the leaves and the gantry.

import { greatest, sortNumbers, span, steps } from "./arrays.js";
import { BANKS, clamp, settings, wrapped } from "./common.js";
import { add } from "./dom.js";
import { Lanes } from "./lanes.js";
import { addKey, addLegend, Plot, thinned } from "./plot.js";
import { roundTicks } from "./scale.js";

const TIME_WIDTH = 1120;
const TIME_MARGIN = { left: 76, right: 12, top: 2, bottom: 6 };
const TIME_AXIS_HEIGHT = 30;
const POINTS_OF_OTHER_LEAVES = 400;
const MOVING_MM = 0.1;

export class TimeLine {
  /** `simulated` is the dose rate of a simulation to draw over a log's, or null. */
  constructor(root, motion, simulated, { goToTime, goToMark }) {
    this.root = root;
    this.motion = motion;
    this.simulated = simulated;
    this.whole = [motion.time[0], Math.max(motion.time.at(-1), motion.time[0] + 1e-3)];
    if (simulated) {
      this.whole[1] = Math.max(this.whole[1], simulated.time.at(-1));
    }
    this.window = this.whole;
    this.pair = null;
    this.lanes = new Lanes(motion, goToMark);
    this.addCharts();
    this.cursor = add(this.root, "div", { class: "cursor" });

    const follow = (event) => {
      if (event.buttons === 1 && !event.target.closest(".mark, .legend")) {
        goToTime(this.charts.lanes.pointer(event)[0]);
      }
    };
    root.addEventListener("pointerdown", follow);
    root.addEventListener("pointermove", follow);
  }

  addCharts() {
    const motion = this.motion;
    const gantry = span(motion.positions[motion.axis.gantry]);
    const wanted = [
      ["lanes", this.lanes.height, "Pace and marks", ""],
      ["rate", 64, "Dose rate", `${settings.unit}/min`],
    ];
    if (motion.pairs.length) {
      wanted.push(["tips", 130, "Leaf tips", "mm"]);
    }
    if (
      motion.marks.some((mark) => mark.leaf !== null) ||
      greatest(motion.largestErrors) >= 0.005
    ) {
      wanted.push(["errors", 64, "Actual less set point, with the beam on or held", "mm"]);
    }
    if (gantry[1] - gantry[0] > 1) {
      wanted.push(["gantry", 72, "Gantry angle", "degrees"]);
    }
    this.charts = {};
    for (const [name, areaHeight, title, yLabel] of wanted) {
      const isLast = name === wanted.at(-1)[0];
      const margin = {
        ...TIME_MARGIN,
        bottom: TIME_MARGIN.bottom + (isLast ? TIME_AXIS_HEIGHT : 0),
      };
      const legend = addLegend(this.root, title);
      this.addKeys(name, legend);
      this.charts[name] = new Plot(this.root, {
        width: TIME_WIDTH,
        height: areaHeight + margin.top + margin.bottom,
        margin,
        description: `${title}, against time`,
        xLabel: isLast ? "time from the first beam-on (s)" : "",
        yLabel,
      });
      this.charts[name].isLast = isLast;
    }
  }

  addKeys(chart, legend) {
    if (chart === "lanes") {
      const { activity, time } = this.motion;
      const lasting = activity.filter((_, sample) => time[sample + 1] > time[sample]);
      for (const code of sortNumbers([...new Set(lasting)])) {
        const { key, name } = settings.activities[code];
        addKey(legend, `block pace ${key}`, name);
      }
    } else if (chart === "rate" && this.simulated) {
      addKey(legend, "block rate", "logged");
      addKey(legend, "simulated", "simulated");
    } else if (chart === "tips") {
      addKey(legend, "left", "left leaf");
      addKey(legend, "right", "right leaf");
      addKey(legend, "set-point", "set point");
      addKey(legend, "others", "the other moving leaves");
    } else if (chart === "errors") {
      addKey(legend, "left", "left leaf");
      addKey(legend, "right", "right leaf");
      addKey(legend, "block envelope", "all leaves");
    }
  }

  /** Moves the cursor to a time. The charts show `seconds` around it, and the leaves of `pair`. */
  draw(time, seconds, pair) {
    const length = Math.min(seconds, this.whole[1] - this.whole[0]);
    const [from, to] = this.window;
    const isStale = Math.abs(to - from - length) > 1e-9 || time < from - 1e-9 || time > to + 1e-9;
    if (isStale || !this.isDrawn) {
      const start = clamp(time - length / 3, this.whole[0], this.whole[1] - length);
      this.window = [start, start + length];
      this.drawWindow();
    }
    if (isStale || !this.isDrawn || pair !== this.pair) {
      this.pair = pair;
      this.drawPair();
    }
    this.isDrawn = true;
    this.cursor.style.left = `${(100 * this.charts.lanes.x(time)) / TIME_WIDTH}%`;
  }

  drawWindow() {
    const motion = this.motion;
    this.first = Math.floor(motion.momentAt(this.window[0] - 1e-4));
    this.last = Math.ceil(motion.momentAt(this.window[1]));
    for (const chart of Object.values(this.charts)) {
      chart.setX(this.window, { labelled: chart.isLast });
      chart.area.replaceChildren();
    }
    this.lanes.drawPace(this.charts.lanes, this.first, this.last);
    this.lanes.drawMarks(this.charts.lanes);
    this.drawRate();
    if (this.charts.tips) {
      this.prepareOtherLeaves();
    }
    if (this.charts.errors) {
      this.drawErrorEnvelope();
    }
    if (this.charts.gantry) {
      this.drawGantry();
    }
  }

  drawRate() {
    const { time, rate } = this.motion;
    const chart = this.charts.rate;
    const top = Math.max(greatest(rate), this.simulated ? greatest(this.simulated.rate) : 0, 1);
    chart.setY([0, 1.08 * top]);
    const stairs = (times, rates) => {
      const points = [[times[0], 0]];
      for (let k = 0; k + 1 < times.length; k++) {
        points.push([times[k], rates[k]], [times[k + 1], rates[k]]);
      }
      return chart.line(thinned([...points, [times.at(-1), 0]], chart));
    };
    add(chart.area, "path", { class: "rate", d: stairs(time, rate) });
    if (this.simulated) {
      const d = stairs(this.simulated.time, this.simulated.rate);
      add(chart.area, "path", { class: "trace simulated", d });
    }
  }

  /** Gathers the other leaves' points. They are drawn with the chosen pair, which sets the scale. */
  prepareOtherLeaves() {
    const { pairs, positions, time, field } = this.motion;
    const chart = this.charts.tips;
    const [, across] = this.motion.alongAcross(field);
    const stride = Math.ceil((this.last - this.first + 1) / POINTS_OF_OTHER_LEAVES);
    const samples = [...steps(this.first, this.last, stride), this.last];
    this.otherTracks ??= pairs
      .filter(({ sides }) => sides[1] > across[0] && sides[0] < across[1])
      .flatMap((pair) => [positions[pair.left], positions[pair.right]])
      .filter((track) => track.some((mm) => Math.abs(mm - track[0]) > MOVING_MM));
    this.otherPoints = this.otherTracks.map((track) => samples.map((k) => [time[k], track[k]]));
    add(chart.area, "path", { class: "trace others" });
  }

  drawErrorEnvelope() {
    const { leafCount, positions, setPoints } = this.motion;
    if (!this.envelope) {
      const [least, most] = [0, 0].map(() => new Float32Array(this.motion.last + 1));
      for (let leaf = 0; leaf < leafCount; leaf++) {
        const [actual, wanted] = [positions[leaf], setPoints[leaf]];
        for (let k = 0; k < actual.length; k++) {
          least[k] = Math.min(least[k], actual[k] - wanted[k]);
          most[k] = Math.max(most[k], actual[k] - wanted[k]);
        }
      }
      this.envelope = [least, most];
    }
    const chart = this.charts.errors;
    const sides = this.envelope.map((side) =>
      this.points(chart, (k) => (this.motion.watched[k] ? side[k] : 0)),
    );
    const reach = 1.15 * Math.max(0.02, greatest(sides.flat().map(([, mm]) => Math.abs(mm))));
    const [tick, text] = roundTicks([0, reach / 1.1], 3).at(-1);
    chart.setY(
      [-reach, reach],
      [
        [-tick, `-${text}`],
        [0, "0"],
        [tick, text],
      ],
    );
    const d = chart.line([...sides[0], ...sides[1].reverse()]);
    add(chart.area, "path", { class: "envelope", d });
  }

  drawGantry() {
    const chart = this.charts.gantry;
    const track = this.motion.positions[this.motion.axis.gantry];
    const wanted = this.motion.setPoints[this.motion.axis.gantry];
    const [least, most] = span([...span(track), ...span(wanted)]);
    const step = [1, 2, 5, 10, 20, 45, 90, 180].find((each) => (most - least) / each < 3.9) ?? 360;
    const angles = steps(step * Math.ceil(least / step - 0.05), most + 0.05 * step, step);
    chart.setY(
      [least - 0.08 * (most - least), most + 0.08 * (most - least)],
      angles.map((angle) => [angle, wrapped(angle)]),
    );
    const d = chart.line(this.points(chart, (k) => track[k]));
    add(chart.area, "path", { class: "trace gantry", d });
    const setPoints = chart.line(this.points(chart, (k) => wanted[k]));
    add(chart.area, "path", { class: "trace set-point", d: setPoints });
  }

  drawPair() {
    if (!this.pair) {
      return;
    }
    const { positions, setPoints, watched } = this.motion;
    const { tips, errors } = this.charts;
    const [along] = this.motion.alongAcross(this.motion.field);
    const tracks = BANKS.flatMap((bank) => [
      positions[this.pair[bank]],
      setPoints[this.pair[bank]],
    ]);
    const [least, most] = span([...along, ...tracks.flatMap((t) => span(t))]);
    tips.setY([least - 0.04 * (most - least), most + 0.04 * (most - least)]);
    tips.area
      .querySelector(".others")
      .setAttribute("d", this.otherPoints.map((each) => tips.line(each)).join(""));
    for (const path of this.root.querySelectorAll(".of-pair")) {
      path.remove();
    }
    const addTrace = (chart, style, valueAt) => {
      const d = chart.line(this.points(chart, valueAt));
      add(chart.area, "path", { class: `trace of-pair ${style}`, d });
    };
    for (const bank of BANKS) {
      const [actual, wanted] = [positions[this.pair[bank]], setPoints[this.pair[bank]]];
      addTrace(tips, bank, (k) => actual[k]);
      addTrace(tips, "set-point", (k) => wanted[k]);
      if (errors) {
        addTrace(errors, bank, (k) => (watched[k] ? actual[k] - wanted[k] : Number.NaN));
      }
    }
  }

  /** Returns the points of a series in the window, as few as a chart can show. */
  points(chart, valueAt) {
    const samples = steps(this.first, this.last + 1);
    return thinned(
      samples.map((k) => [this.motion.time[k], valueAt(k)]),
      chart,
    );
  }
}
