// The lanes of the time line: what set the pace, and under it a lane for each kind of mark.

import { clamp, settings } from "./common.js";
import { add } from "./dom.js";

const LANE_HEIGHT = 15;
const LEAST_MARK_WIDTH = 3;
const LANES = {
  hold: "Holds",
  gate: "Gating",
  pause: "Pauses",
  fault: "Faults",
  violation: "Violations",
  error: "Worst leaf",
};

export class Lanes {
  constructor(motion, goToMark) {
    this.motion = motion;
    this.goToMark = goToMark;
    this.kinds = Object.keys(LANES).filter((kind) =>
      motion.marks.some((mark) => mark.kind === kind),
    );
    this.height = LANE_HEIGHT * (this.kinds.length + 1);
  }

  /** Draws what set the pace between two samples, as one path for each activity. */
  drawPace(chart, first, last) {
    const { activity, time } = this.motion;
    const names = ["Pace", ...this.kinds.map((kind) => LANES[kind])];
    chart.setY([names.length - 0.5, -0.5], [...names.entries()]);
    const paths = settings.activities.map(() => "");
    let start = first;
    for (let sample = first + 1; sample <= last; sample++) {
      if (sample === last || activity[sample] !== activity[start]) {
        const [from, to] = [chart.x(time[start]), chart.x(time[sample])];
        paths[activity[start]] += `M${from},${chart.top}H${to}v${LANE_HEIGHT}H${from}Z`;
        start = sample;
      }
    }
    settings.activities.forEach(({ key, name }, code) => {
      if (paths[code]) {
        const path = add(chart.area, "path", { class: `pace ${key}`, d: paths[code] });
        add(path, "title", {}, name);
      }
    });
  }

  /** Draws the marks in the chart's range of time. Even the shortest is wide enough to click. */
  drawMarks(chart) {
    const [from, to] = chart.x.domain;
    for (const mark of this.motion.marks.filter((m) => m.end >= from && m.start <= to + 1e-4)) {
      const least = mark.end > mark.start ? LEAST_MARK_WIDTH : 2 * LEAST_MARK_WIDTH;
      const width = Math.max(chart.x(mark.end) - chart.x(mark.start), least);
      const middle = chart.x((mark.start + mark.end) / 2);
      const box = add(chart.area, "rect", {
        class: `mark ${mark.kind}`,
        x:
          clamp(middle, chart.left + least - width / 2, chart.right - least + width / 2) -
          width / 2,
        y: chart.y(this.kinds.indexOf(mark.kind) + 0.5) + 2,
        width,
        height: LANE_HEIGHT - 4,
        rx: 1.5,
      });
      box.addEventListener("click", () => this.goToMark(mark));
      add(box, "title", {}, mark.text);
    }
  }
}
