// The replay of one beam: its controls, and the moment and leaf pair that all its views show.

import { countBelow, greatest } from "./arrays.js";
import { BuildUpView, fieldSquare, HeadView, headSquare } from "./beams_eye.js";
import { clamp, fixed } from "./common.js";
import { setEach } from "./dom.js";
import { Gauges } from "./gauges.js";
import { drawLeafErrors } from "./leaf_errors.js";
import { TimeLine } from "./time_line.js";

export class Replay {
  constructor(parent, motion, simulated) {
    parent.append(document.getElementById("replay").content.cloneNode(true));
    this.root = parent;
    this.motion = motion;
    this.moment = 0;
    this.pair = busiestPair(motion);
    this.mark = null;
    this.animation = null;
    this.marksInTime = [...motion.marks].sort((a, b) => a.start - b.start);

    const choosePair = (pair) => this.choosePair(pair);
    this.head = new HeadView(this.find(".head"), motion, choosePair);
    this.buildUp = new BuildUpView(this.find(".build-up"), motion);
    this.gauges = new Gauges(this.find(".gauges"), motion);
    this.timeLine = new TimeLine(this.find(".time-line"), motion, simulated, {
      goToTime: (time) => this.seek(motion.momentAt(time)),
      goToMark: (mark) => this.goToMark(mark),
    });
    drawLeafErrors(this.find(".leaf-errors"), motion, choosePair);
    this.prepareControls();
    this.connectControls();

    // The replay opens at the first violation, or else at half of the MU. That moment is printed.
    const violations = this.marksInTime.filter((mark) => mark.kind === "violation");
    const violation = violations.find((mark) => mark.leaf !== null) ?? violations[0];
    if (violation) {
      this.goToMark(violation);
    } else {
      this.seek(Math.max(0, countBelow(motion.mu, motion.mu.at(-1) / 2) - 1));
    }
  }

  find(selector) {
    return this.root.querySelector(selector);
  }

  control(name) {
    return this.find(`[name="${name}"]`);
  }

  get time() {
    return this.motion.read(this.motion.time, this.moment);
  }

  prepareControls() {
    const { pairs, marks, leafEdges, last, recordedSamples } = this.motion;
    [this.control("time").min, this.control("time").max] = this.timeLine.whole;
    this.control("pair").append(...pairs.map((pair, k) => new Option(pair.name, k)));
    this.control("earlier").disabled = !marks.length;
    this.control("later").disabled = !marks.length;
    setEach(this.root, ".needs-leaves", "hidden", !pairs.length);
    setEach(this.root, ".needs-two-layers", "hidden", leafEdges.length < 2);
    const limit = this.find(".leaf-limit");
    limit.textContent = this.motion.leafLimitMm;
    limit.closest(".key").hidden ||= this.motion.leafLimitMm === Infinity;
    if (last + 1 < recordedSamples) {
      this.find(".thinned").textContent =
        `To keep this file small, the replay has ${last + 1} of the ${recordedSamples} samples ` +
        "and moves in straight lines between them. The figures are of all samples.";
    }
  }

  connectControls() {
    const on = (name, type, act) =>
      this.control(name).addEventListener(type, (e) => act(e.target.value));
    on("time", "input", (time) => this.seek(this.motion.momentAt(Number(time))));
    on("play", "click", () => this.togglePlay());
    on("restart", "click", () => this.seek(0));
    on("earlier", "click", () => this.stepMark(-1));
    on("later", "click", () => this.stepMark(1));
    on("pair", "change", (index) => this.choosePair(this.motion.pairs[index]));
    on("view", "change", (view) => this.frameOn(view));
    on("window", "change", () => this.draw());
    this.root.addEventListener("keydown", (event) => this.onKey(event));
  }

  onKey(event) {
    const { motion, moment } = this;
    const isOwnKey =
      event.target.matches("select") || (event.key === " " && event.target.matches("button"));
    if (isOwnKey || event.ctrlKey || event.altKey || event.metaKey) {
      return;
    }
    const jump = (seconds) => this.seek(motion.momentAt(this.time + seconds));
    const act = {
      " ": () => this.togglePlay(),
      ArrowLeft: () => (event.shiftKey ? jump(-1) : this.seek(Math.ceil(moment) - 1)),
      ArrowRight: () => (event.shiftKey ? jump(1) : this.seek(Math.floor(moment) + 1)),
      ArrowUp: () => this.stepPair(1),
      ArrowDown: () => this.stepPair(-1),
      Home: () => this.seek(0),
      End: () => this.seek(motion.last),
      n: () => this.stepMark(1),
      p: () => this.stepMark(-1),
    }[event.key];
    if (act) {
      event.preventDefault();
      act();
    }
  }

  /** Stops at a moment. */
  seek(moment) {
    this.pause();
    this.moment = clamp(moment, 0, this.motion.last);
    this.mark = null;
    this.draw();
  }

  /** Stops at the start of a mark, with its leaf chosen and in view. */
  goToMark(mark) {
    this.pause();
    this.moment = this.motion.momentAt(mark.start);
    this.mark = mark;
    if (mark.leaf !== null) {
      this.pair = this.motion.pairOf(mark.leaf);
      this.head.frameOn(fieldSquare(this.motion));
      const tips = [this.pair.left, this.pair.right];
      this.frameOn(tips.every((leaf) => this.head.shows(leaf, this.moment)) ? "field" : "head");
    } else {
      this.draw();
    }
  }

  stepMark(direction) {
    const marks = this.marksInTime;
    let next = marks[marks.indexOf(this.mark) + direction];
    if (!this.mark) {
      next =
        direction > 0
          ? marks.find((m) => m.start >= this.time)
          : marks.findLast((m) => m.start <= this.time);
    }
    if (next) {
      this.goToMark(next);
    }
  }

  choosePair(pair) {
    this.pair = pair;
    this.draw();
  }

  stepPair(direction) {
    const pairs = this.motion.pairs;
    this.choosePair(pairs[pairs.indexOf(this.pair) + direction] ?? this.pair);
  }

  frameOn(view) {
    this.control("view").value = view;
    this.head.frameOn(view === "head" ? headSquare(this.motion) : fieldSquare(this.motion));
    this.draw();
  }

  togglePlay() {
    if (this.animation !== null) {
      this.pause();
      return;
    }
    this.mark = null;
    let time = this.moment < this.motion.last ? this.time : this.motion.time[0];
    let before = null;
    const advance = (now) => {
      // A tab in the background gets no frames, and should go on from where it was.
      const elapsed = Math.min((now - (before ?? now)) / 1000, 0.25);
      before = now;
      time += elapsed * Number(this.control("speed").value);
      this.moment = this.motion.momentAt(time);
      this.animation = requestAnimationFrame(advance);
      if (this.moment === this.motion.last) {
        this.pause();
      }
      this.draw();
    };
    this.animation = requestAnimationFrame(advance);
    this.control("play").textContent = "Pause";
  }

  pause() {
    cancelAnimationFrame(this.animation);
    this.animation = null;
    this.control("play").textContent = "Play";
  }

  draw() {
    const { moment, pair, time, mark } = this;
    this.head.draw(moment, pair);
    this.buildUp.draw(moment);
    this.gauges.draw(moment, pair);
    this.timeLine.draw(time, Number(this.control("window").value), pair);
    const clock = `${fixed(time, 2)} s`;
    this.control("time").value = time;
    this.control("time").setAttribute("aria-valuetext", clock);
    this.control("pair").value = this.motion.pairs.indexOf(pair);
    this.find(".clock").textContent = clock;
    const note = this.find(".mark-text");
    if (note.textContent !== (mark?.text ?? "")) {
      note.textContent = mark?.text ?? "";
      note.className = `mark-text ${mark?.kind ?? ""}`;
    }
  }
}

/** Returns the pair of a faulty leaf or the worst one, or else the pair that travels farthest. */
function busiestPair(motion) {
  const marked = ["fault", "hold", "error"]
    .map((kind) => motion.marks.find((mark) => mark.kind === kind && mark.leaf !== null))
    .find(Boolean);
  if (marked) {
    return motion.pairOf(marked.leaf);
  }
  const travel = (track) =>
    track.reduce((sum, mm, k) => sum + Math.abs(mm - track[k ? k - 1 : 0]), 0);
  const travels = motion.pairs.map(({ left }) => travel(motion.positions[left]));
  return motion.pairs[travels.indexOf(greatest(travels))] ?? null;
}
