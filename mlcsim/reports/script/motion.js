// A beam's recorded motion, as replay_data.py wrote it.
//
// A "moment" is a sample's index, with a fraction for the way to the next sample. An "axis" is a
// row of the position tables: each layer's left and then right leaves, and after them the jaws and
// the angles. Leaves travel "along", and their pairs lie side by side "across".

import { countUpTo } from "./arrays.js";
import { clamp, mix, settings } from "./common.js";
import { unpackRows, unpackSeries } from "./unpack.js";

const SERIES = ["time", "mu", "rate", "activity", "limitingLeaf", "watched"];

export class Motion {
  static async load(data) {
    const motion = new Motion(data);
    for (const name of SERIES) {
      motion[name] = await unpackSeries(data[name]);
    }
    motion.setPoints = await unpackRows(data.setPoints);
    motion.positions = await unpackRows(data.deviations);
    motion.positions.forEach((row, axis) => {
      const setPoints = motion.setPoints[axis];
      for (let sample = 0; sample < row.length; sample++) {
        row[sample] += setPoints[sample];
      }
    });
    motion.stages = data.stages && { ...data.stages, times: await unpackSeries(data.stages.times) };
    motion.last = motion.time.length - 1;
    return motion;
  }

  constructor(data) {
    this.leafAxis = data.leafAxis;
    this.field = data.field;
    this.plannedMu = data.plannedMu;
    this.recordedSamples = data.recordedSamples;
    this.rmsErrors = data.rmsErrors;
    this.largestErrors = data.largestErrors;
    this.leafLimitMm = data.leafLimitMm ?? Infinity;
    this.vendorNames = data.vendorNames;
    this.leafEdges = data.leafEdges;
    this.pairs = leafPairs(data.leafEdges);
    this.leafCount = 2 * this.pairs.length;
    this.axis = Object.fromEntries(data.otherAxes.map((name, k) => [name, this.leafCount + k]));
    this.marks = data.marks.map(([kind, text, start, end, leaf]) => ({
      kind,
      text,
      start,
      end,
      leaf,
    }));
  }

  /** Returns the moment at a time. Of several samples at one time, it is the last. */
  momentAt(time) {
    // Half of the step to which times were rounded, so that a mark's time finds its own sample.
    const sample = clamp(countUpTo(this.time, time + 5e-6) - 1, 0, this.last);
    if (sample === this.last) {
      return sample;
    }
    const seconds = this.time[sample + 1] - this.time[sample];
    return sample + (seconds > 0 ? Math.max(0, time - this.time[sample]) / seconds : 0);
  }

  /** Returns the value of any series at a moment. */
  read(series, moment) {
    const sample = Math.floor(moment);
    return mix(series[sample], series[Math.min(sample + 1, this.last)], moment - sample);
  }

  position(axis, moment) {
    return this.read(this.positions[axis], moment);
  }

  setPoint(axis, moment) {
    return this.read(this.setPoints[axis], moment);
  }

  /** Returns what set the pace in the step that follows a sample, as its key and name. */
  activityAt(sample) {
    return settings.activities[this.activity[sample]];
  }

  /** Returns whether leaves should be at their set points, as with the beam on or held. */
  isWatched(moment) {
    return this.watched[Math.floor(moment)] > 0 && this.watched[Math.ceil(moment)] > 0;
  }

  pairOf(leaf) {
    return this.pairs.find((pair) => pair.left === leaf || pair.right === leaf);
  }

  leafName(leaf) {
    const pair = this.pairOf(leaf);
    const name = `${leaf === pair.left ? "left" : "right"} leaf ${pair.name}`;
    return this.vendorNames[leaf] ? `${name} (${this.vendorNames[leaf]})` : name;
  }

  /** Returns an object's `x` and `y` as [along, across]. */
  alongAcross({ x, y }) {
    return this.leafAxis === "x" ? [x, y] : [y, x];
  }
}

/** Returns every pair of every layer, with the axes of its leaves and its sides in mm. */
function leafPairs(leafEdges) {
  const pairs = [];
  leafEdges.forEach((edges, layer) => {
    const count = edges.length - 1;
    const firstAxis = 2 * pairs.length;
    for (let k = 0; k < count; k++) {
      pairs.push({
        layer,
        number: k + 1,
        name: leafEdges.length > 1 ? `${k + 1} of layer ${layer + 1}` : `${k + 1}`,
        left: firstAxis + k,
        right: firstAxis + count + k,
        sides: [edges[k], edges[k + 1]],
      });
    }
  });
  return pairs;
}
