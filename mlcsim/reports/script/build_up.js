// The fluence given up to a moment, through opaque leaves and jaws. It is only an illustration:
// every figure and every other map of the report comes from the simulator's integrator.

import { sortNumbers, span, steps } from "./arrays.js";
import { clamp, middleOf, mix } from "./common.js";

const FEWEST_COLUMNS = 200;
const WIDEST_COLUMN_MM = 1;
const MOST_COLUMNS = 600;
const JAW_STRIP_MM = 2;

/** Fluence on strips that lie along the leaves, each cut into columns of one width. */
export class BuildUp {
  constructor(motion, along, across) {
    this.motion = motion;
    const length = along[1] - along[0];
    this.columns = clamp(Math.ceil(length / WIDEST_COLUMN_MM), FEWEST_COLUMNS, MOST_COLUMNS);
    this.columnMm = length / this.columns;
    this.alongEdges = steps(0, this.columns + 1).map((k) => along[0] + k * this.columnMm);
    this.acrossEdges = stripEdges(motion, across);
    this.strips = steps(0, this.acrossEdges.length - 1).map((k) =>
      newStrip(motion, this.acrossEdges, k, this.columns),
    );
    this.moment = 0;
    this.peak = Math.max(...this.at(motion.last).map((strip) => Math.max(...strip)));
  }

  /** Returns the MU as [strip][column]. It takes time in proportion to the way from the last call. */
  at(moment) {
    // The part of a step is undone and redone whole, so that the way here leaves no trace.
    const [from, to] = [Math.floor(this.moment), Math.floor(moment)];
    for (const strip of this.strips.filter((each) => each.isCovered)) {
      this.expose(strip, from, this.moment - from, -1);
      for (let step = Math.min(from, to); step < Math.max(from, to); step++) {
        this.expose(strip, step, 1, Math.sign(to - from));
      }
      this.expose(strip, to, moment - to, 1);
    }
    this.moment = moment;
    return this.strips.map(({ rises }) => {
      let mu = 0;
      return rises.subarray(0, this.columns).map((rise) => {
        mu += rise;
        return mu;
      });
    });
  }

  /** Adds to a strip, or with a `sign` of -1 takes away, the first `share` of a step's fluence. */
  expose(strip, step, share, sign) {
    const { mu, positions, axis } = this.motion;
    const given = share > 0 ? share * (mu[step + 1] - mu[step]) : 0;
    if (given <= 0) {
      return;
    }
    const lower = between(positions[axis.lower_jaw], step, share / 2);
    const upper = between(positions[axis.upper_jaw], step, share / 2);
    const uncovered = (Math.min(upper, strip.high) - Math.max(lower, strip.low)) / strip.height;
    if (uncovered <= 0) {
      return;
    }
    const firstLeft = innermost(strip.lefts, step, 0, Math.max);
    const lastLeft = innermost(strip.lefts, step, share, Math.max);
    const firstRight = innermost(strip.rights, step, 0, Math.min);
    const lastRight = innermost(strip.rights, step, share, Math.min);
    const travel = Math.max(Math.abs(lastLeft - firstLeft), Math.abs(lastRight - firstRight));
    const parts = clamp(Math.ceil(travel / this.columnMm), 1, this.columns);
    const partMu = (sign * given * uncovered) / parts;
    for (let part = 0; part < parts; part++) {
      const left = mix(firstLeft, lastLeft, (part + 0.5) / parts);
      const right = mix(firstRight, lastRight, (part + 0.5) / parts);
      if (right > left) {
        this.addRise(strip.rises, left, partMu);
        this.addRise(strip.rises, right, -partMu);
      }
    }
  }

  /** Books a step in the fluence. The column that it falls in gets the share that lies beyond it. */
  addRise(rises, positionMm, mu) {
    const place = clamp((positionMm - this.alongEdges[0]) / this.columnMm, 0, this.columns);
    const column = Math.floor(place);
    rises[column] += mu * (column + 1 - place);
    rises[column + 1] += mu * (place - column);
  }
}

/** Cuts the field at each leaf's side, and finely wherever a jaw goes that closes across them. */
function stripEdges(motion, [low, high]) {
  const cuts = [low, high, ...motion.leafEdges.flat()];
  for (const jaw of [motion.axis.lower_jaw, motion.axis.upper_jaw]) {
    const [least, most] = span(motion.positions[jaw]).map((mm) => clamp(mm, low, high));
    cuts.push(...steps(least, most, JAW_STRIP_MM), most);
  }
  return sortNumbers([...new Set(cuts.filter((mm) => mm >= low && mm <= high))]);
}

/** A strip is open between the innermost of its `lefts` and `rights`: a jaw, and a leaf a layer. */
function newStrip(motion, edges, index, columns) {
  const middle = middleOf(edges, index);
  const pairs = motion.pairs.filter(({ sides }) => sides[0] <= middle && middle < sides[1]);
  const tracks = (jaw, bank) => [jaw, ...pairs.map((p) => p[bank])].map((k) => motion.positions[k]);
  return {
    low: edges[index],
    high: edges[index + 1],
    height: edges[index + 1] - edges[index],
    isCovered: pairs.length === motion.leafEdges.length,
    lefts: tracks(motion.axis.left_jaw, "left"),
    rights: tracks(motion.axis.right_jaw, "right"),
    rises: new Float64Array(columns + 2),
  };
}

function between(track, step, share) {
  return mix(track[step], track[step + 1], share);
}

function innermost(tracks, step, share, pick) {
  let tip = between(tracks[0], step, share);
  for (let k = 1; k < tracks.length; k++) {
    tip = pick(tip, between(tracks[k], step, share));
  }
  return tip;
}
