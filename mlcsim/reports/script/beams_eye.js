// The two views from the source: the leaves and jaws, and the fluence that they have let through.

import { countUpTo, greatest, span } from "./arrays.js";
import { BuildUp } from "./build_up.js";
import { BANKS, fixed, middleOf, settings, widened } from "./common.js";
import { add } from "./dom.js";
import { addColourBar, Plot } from "./plot.js";

const EYE_SIZE = { width: 430, height: 416, margin: { left: 46, right: 8, top: 4, bottom: 36 } };
const FIELD_MARGIN = 1.14;
const FAR_MM = 2000;

/** Returns the square that shows the field, as its ranges of x and y. */
export function fieldSquare({ field }) {
  const side = FIELD_MARGIN * Math.max(field.x[1] - field.x[0], field.y[1] - field.y[0], 20);
  return { x: widened(field.x, side), y: widened(field.y, side) };
}

/** Returns the square that shows every leaf's tip at all times. */
export function headSquare(motion) {
  const tips = motion.positions.slice(0, motion.leafCount).flatMap((track) => span(track));
  const all = [...tips, ...motion.leafEdges.flat(), ...motion.field.x, ...motion.field.y];
  const reach = 1.05 * greatest(all.map(Math.abs));
  return { x: [-reach, reach], y: [-reach, reach] };
}

/** A square plot in which things are placed along and across the leaves' travel. */
class EyePlot extends Plot {
  constructor(parent, motion, description) {
    super(parent, { ...EYE_SIZE, description, xLabel: "x (mm)", yLabel: "y (mm)" });
    this.motion = motion;
    this.frameOn(fieldSquare(motion));
  }

  frameOn(square) {
    this.setX(square.x);
    this.setY(square.y);
  }

  /** Returns the place of a point in the drawing. */
  point(along, across) {
    const [x, y] = this.motion.leafAxis === "x" ? [along, across] : [across, along];
    return [this.x(x), this.y(y)];
  }

  /** Makes a rectangle cover two ranges. */
  cover(rectangle, along, across) {
    const [x0, y0] = this.point(along[0], across[0]);
    const [x1, y1] = this.point(along[1], across[1]);
    rectangle.setAttribute("x", Math.min(x0, x1));
    rectangle.setAttribute("y", Math.min(y0, y1));
    rectangle.setAttribute("width", Math.abs(x1 - x0));
    rectangle.setAttribute("height", Math.abs(y1 - y0));
  }

  /** Returns the path around two ranges. */
  outline([left, right], [lower, upper]) {
    const corners = [left, right, right, left].map((along, k) =>
      this.point(along, k < 2 ? lower : upper),
    );
    return `M${corners.join("L")}Z`;
  }

  jawsAt(moment) {
    const at = (name) => this.motion.position(this.motion.axis[name], moment);
    return { along: [at("left_jaw"), at("right_jaw")], across: [at("lower_jaw"), at("upper_jaw")] };
  }
}

/** The leaves where they are, with a tick at each set point, under the jaws. */
export class HeadView extends EyePlot {
  constructor(parent, motion, choosePair) {
    super(parent, motion, "The leaves and jaws as the source sees them");
    this.light = add(this.area, "rect", { width: this.width, height: this.height });
    this.housing = add(this.area, "path", { class: "housing" });
    this.leaves = [];
    for (const pair of motion.pairs) {
      for (const bank of BANKS) {
        const leaf = add(this.area, "rect", { "data-leaf": `${bank} leaf ${pair.name}` });
        leaf.addEventListener("click", () => choosePair(pair));
        add(leaf, "title", {}, motion.leafName(pair[bank]));
        this.leaves.push({ node: leaf, pair, bank, axis: pair[bank] });
      }
    }
    this.jaws = add(this.area, "path", { class: "jaws" });
    this.chosen = BANKS.map((bank) => add(this.area, "rect", { class: `chosen-leaf ${bank}` }));
    this.setPoints = add(this.area, "path", { class: "set-points" });
    this.jawSetPoints = add(this.area, "path", { class: "jaw-set-points" });
    this.isocentre = add(this.area, "path", { class: "isocentre" });
  }

  /** Returns whether a leaf's tip is in the picture at a moment. */
  shows(leaf, moment) {
    const across = middleOf(this.motion.pairOf(leaf).sides, 0);
    const [x, y] = this.point(this.motion.position(leaf, moment), across);
    return x > this.left && x < this.right && y > this.top && y < this.bottom;
  }

  draw(moment, chosenPair) {
    const sample = Math.floor(moment);
    this.light.setAttribute("class", this.motion.rate[sample] > 0 ? "light on" : "light");
    this.drawLeaves(moment, chosenPair);
    this.drawJaws(moment);
    const everywhere = [-FAR_MM, FAR_MM];
    const beyondLeaves = this.motion.leafEdges.flatMap((edges) => [
      this.outline(everywhere, [-FAR_MM, edges[0]]),
      this.outline(everywhere, [FAR_MM, edges.at(-1)]),
    ]);
    this.housing.setAttribute("d", beyondLeaves.join(""));
    this.isocentre.setAttribute("d", `M${this.point(0, 0)}m-5,0h10m-5,-5v10`);
  }

  drawLeaves(moment, chosenPair) {
    const motion = this.motion;
    const limiting = moment < motion.last ? motion.limitingLeaf[Math.floor(moment)] : -1;
    const isWatched = motion.isWatched(moment);
    let ticks = "";
    for (const { node, pair, bank, axis } of this.leaves) {
      const tip = motion.position(axis, moment);
      const setPoint = motion.setPoint(axis, moment);
      const body = [bank === "left" ? -FAR_MM : FAR_MM, tip];
      let state = axis === limiting ? "limiting" : "";
      if (isWatched && Math.abs(tip - setPoint) > motion.leafLimitMm) {
        state = "astray";
      }
      this.cover(node, body, pair.sides);
      node.setAttribute("class", `leaf layer${pair.layer + 1} ${state}`);
      if (pair === chosenPair) {
        this.cover(this.chosen[BANKS.indexOf(bank)], body, pair.sides);
      }
      ticks += `M${this.point(setPoint, pair.sides[0])}L${this.point(setPoint, pair.sides[1])}`;
    }
    this.setPoints.setAttribute("d", ticks);
  }

  drawJaws(moment) {
    const { along, across } = this.jawsAt(moment);
    const everywhere = [-FAR_MM, FAR_MM];
    const isOpen = along[0] < along[1] && across[0] < across[1];
    const inside = (range) => range.map((mm) => Math.sign(mm) * Math.min(Math.abs(mm), FAR_MM));
    const opening = isOpen ? this.outline(inside(along), inside(across)) : "";
    this.jaws.setAttribute("d", this.outline(everywhere, everywhere) + opening);
    const wanted = (...names) =>
      names.map((n) => this.motion.setPoint(this.motion.axis[n], moment));
    this.jawSetPoints.setAttribute(
      "d",
      this.outline(
        inside(wanted("left_jaw", "right_jaw")),
        inside(wanted("lower_jaw", "upper_jaw")),
      ),
    );
  }
}

/** The fluence so far, under the outline of the present opening. */
export class BuildUpView extends EyePlot {
  constructor(parent, motion) {
    super(parent, motion, "The fluence given so far");
    this.buildUp = new BuildUp(motion, ...motion.alongAcross(fieldSquare(motion)));
    this.colours = { scale: "fluence", low: 0, high: this.buildUp.peak || 1 };
    this.opening = add(this.area, "path", { class: "opening" });
    addColourBar(parent, "fluence", "0", `${fixed(this.buildUp.peak, 1)} ${settings.unit}`);
    this.readout = parent.querySelector("output");
    this.pointed = null;
    this.svg.addEventListener("pointermove", (event) => this.pointAt(this.pointer(event)));
    this.svg.addEventListener("pointerleave", () => this.pointAt(null));
  }

  draw(moment) {
    const { alongEdges, acrossEdges } = this.buildUp;
    this.mu = this.buildUp.at(moment);
    const mu = this.mu;
    if (this.motion.leafAxis === "x") {
      this.paint(alongEdges, acrossEdges, (row, column) => mu[row][column], this.colours);
    } else {
      this.paint(acrossEdges, alongEdges, (row, column) => mu[column][row], this.colours);
    }
    this.opening.setAttribute("d", this.openingPath(moment));
    this.pointAt(this.pointed);
  }

  pointAt(place) {
    this.pointed = place;
    let text = "";
    if (place) {
      const [along, across] = this.motion.alongAcross({ x: place[0], y: place[1] });
      const strip = this.mu[countUpTo(this.buildUp.acrossEdges, across) - 1];
      const mu = strip?.[countUpTo(this.buildUp.alongEdges, along) - 1];
      text = mu === undefined ? "" : `${fixed(mu, 2)} ${settings.unit}`;
    }
    this.readout.textContent = text;
  }

  /** Returns the outline of the opening: the ends of each strip, and the steps between strips. */
  openingPath(moment) {
    const { across } = this.jawsAt(moment);
    const read = (track) => this.motion.read(track, moment);
    const stroke = (from, to) => `M${this.point(...from)}L${this.point(...to)}`;
    const side = (open, at) => (open ? stroke([open.left, at], [open.right, at]) : "");
    let path = "";
    let below = null;
    for (const strip of this.buildUp.strips) {
      const left = Math.max(...strip.lefts.map(read));
      const right = Math.min(...strip.rights.map(read));
      const low = Math.max(strip.low, across[0]);
      const high = Math.min(strip.high, across[1]);
      const open = strip.isCovered && right > left && high > low ? { left, right, high } : null;
      if (open && below && open.left < below.right && below.left < open.right) {
        path += stroke([below.left, low], [left, low]) + stroke([below.right, low], [right, low]);
      } else {
        path += side(below, below?.high) + side(open, low);
      }
      if (open) {
        path += stroke([left, low], [left, high]) + stroke([right, low], [right, high]);
      }
      below = open;
    }
    return path + side(below, below?.high);
  }
}
