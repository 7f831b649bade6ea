// The figures of one moment: the beam's state, gantry, MU, dose rate and the chosen pair's tips.

import { countUpTo, span } from "./arrays.js";
import { BANKS, degrees, fixed, settings, signed } from "./common.js";

const PAUSES = ["hold", "gate", "pause"];
const DIAL_RADIUS = 40;
const NOTICEABLE_DEG = 1;

export class Gauges {
  constructor(root, motion) {
    this.root = root;
    this.motion = motion;
    this.set(".arc", "d", arcPath(...span(motion.positions[motion.axis.gantry])));
    this.set("progress", "max", motion.plannedMu || 1);
    if (!motion.pairs.length) {
      root.querySelector(".tips").remove();
    }
  }

  set(selector, attribute, value) {
    this.root.querySelector(selector).setAttribute(attribute, value);
  }

  draw(moment, pair) {
    const motion = this.motion;
    const gantry = motion.position(motion.axis.gantry, moment);
    const mu = motion.read(motion.mu, moment);
    const [style, state, reason] = this.stateAt(moment);
    this.set(".state", "class", `state ${style}`);
    this.set(".source", "transform", `rotate(${gantry})`);
    this.set(".cone", "visibility", style === "on" ? "visible" : "hidden");
    this.set("progress", "value", mu);
    this.show({
      state,
      reason,
      stage: this.stageAt(moment),
      gantry: this.angleText("gantry", moment),
      collimator: this.angleText("collimator", moment),
      couch: this.angleText("couch", moment),
      mu: `${fixed(mu, 2)} of ${fixed(motion.plannedMu, 2)}`,
      rate: `${fixed(motion.rate[Math.floor(moment)], 0)} ${settings.unit}/min`,
    });
    for (const bank of pair ? BANKS : []) {
      const actual = motion.position(pair[bank], moment);
      const setPoint = motion.setPoint(pair[bank], moment);
      this.show({
        pair: `Pair ${pair.name}`,
        [`${bank}-set`]: fixed(setPoint, 2),
        [`${bank}-actual`]: fixed(actual, 2),
        [`${bank}-error`]: signed(actual - setPoint, 2),
      });
    }
  }

  /** Returns an angle, and its set point too if it is noticeably off. */
  angleText(name, moment) {
    const axis = this.motion.axis[name];
    const [actual, setPoint] = [
      this.motion.position(axis, moment),
      this.motion.setPoint(axis, moment),
    ];
    const isOff = Math.abs(actual - setPoint) > NOTICEABLE_DEG;
    return isOff ? `${degrees(actual)}, set ${degrees(setPoint)}` : degrees(actual);
  }

  show(texts) {
    for (const [name, text] of Object.entries(texts)) {
      this.root.querySelector(`[data-gauge="${name}"]`).textContent = text;
    }
  }

  /** Returns the state's style, its name, and the reason for it. */
  stateAt(moment) {
    const motion = this.motion;
    const sample = Math.floor(moment);
    if (sample === motion.last) {
      return ["off", "Beam ended", ""];
    }
    const { key, name } = motion.activityAt(sample);
    const leaf = motion.limitingLeaf[sample];
    const reason = leaf >= 0 ? `${name}: ${motion.leafName(leaf)}` : name;
    if (motion.rate[sample] > 0) {
      return ["on", "Beam on", key === "planned_time" ? name : `Paced by ${reason}`];
    }
    const time = (motion.time[sample] + motion.time[sample + 1]) / 2;
    const pause = motion.marks.find(
      (m) => PAUSES.includes(m.kind) && m.start <= time && time < m.end,
    );
    if (pause) {
      return [
        "held",
        "Beam held",
        key === "hold" && leaf >= 0 ? `Held for ${motion.leafName(leaf)}` : pause.text,
      ];
    }
    return ["off", "Beam off", reason];
  }

  stageAt(moment) {
    const { stages, time } = this.motion;
    if (!stages?.count) {
      return "";
    }
    const reached = Math.max(1, countUpTo(stages.times, this.motion.read(time, moment) + 1e-5));
    // Control points count from 0, as in DICOM.
    return stages.name === "segment"
      ? `Segment ${reached} of ${stages.count}`
      : `Control point ${reached - 1} of ${stages.count - 1}`;
  }
}

/** Returns the path along the dial between two gantry angles, which count clockwise from the top. */
function arcPath(fromDeg, toDeg) {
  const point = (angle) => {
    const radians = (angle * Math.PI) / 180;
    return [DIAL_RADIUS * Math.sin(radians), -DIAL_RADIUS * Math.cos(radians)];
  };
  // Two halves are drawn, since one SVG arc cannot be a whole circle.
  const half = Math.min(toDeg - fromDeg, 360) / 2;
  const arcTo = (angle) => `A${DIAL_RADIUS},${DIAL_RADIUS} 0 0 1 ${point(angle)}`;
  return `M${point(fromDeg)}${arcTo(fromDeg + half)}${arcTo(fromDeg + 2 * half)}`;
}
