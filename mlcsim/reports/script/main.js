// The entry point. It shows one beam at a time, and draws it when it is first chosen.

import { drawMaps } from "./maps.js";
import { Motion } from "./motion.js";
import { Replay } from "./replay.js";
import { unpackSeries } from "./unpack.js";

const beamSections = [...document.querySelectorAll("section.beam")];

/** The promise of each drawn section's replay. */
const replays = new Map();

async function drawBeam(section) {
  const data = JSON.parse(section.querySelector(".beam-data").textContent);
  const simulated = data.simulated && {
    time: await unpackSeries(data.simulated.time),
    rate: await unpackSeries(data.simulated.rate),
  };
  const replay = new Replay(
    section.querySelector(".replay"),
    await Motion.load(data.motion),
    simulated,
  );
  const criticalPath = data.criticalPath && {
    ...data.criticalPath,
    leafAxis: data.motion.leafAxis,
  };
  await drawMaps(section.querySelector(".maps"), data.views, criticalPath);
  section.classList.add("drawn");
  return replay;
}

/** Shows a beam's section, hides the others, and returns the promise of its replay. */
function chooseBeam(section) {
  for (const [other, replay] of replays) {
    if (other !== section) {
      replay.then((each) => each.pause());
    }
  }
  for (const each of beamSections) {
    each.classList.toggle("chosen", each === section);
  }
  for (const row of document.querySelectorAll("tr[data-beam]")) {
    row.classList.toggle("chosen", row.dataset.beam === section.id);
  }
  if (!replays.has(section)) {
    replays.set(section, drawBeam(section));
  }
  return replays.get(section);
}

/** Goes to a beam, or to one of its marks, or to any other part of the page. */
async function goTo(target, markIndex) {
  if (!beamSections.includes(target)) {
    target.scrollIntoView();
    return;
  }
  const replay = await chooseBeam(target);
  if (markIndex !== undefined) {
    replay.goToMark(replay.motion.marks[markIndex]);
  }
  replay.control("time").focus({ preventScroll: true });
  target.scrollIntoView();
}

/** Links are followed here, since in a notebook's frame the browser would leave the page for them. */
function onClick(event) {
  const row = event.target.closest("tr.goes");
  const link = event.target.closest("a[href^='#']") ?? row?.querySelector("a");
  const isSelectingText = !event.target.closest("a") && !getSelection().isCollapsed;
  if (link && !isSelectingText) {
    event.preventDefault();
    const hash = link.getAttribute("href");
    if (location.protocol !== "about:") {
      history.replaceState(null, "", hash);
    }
    goTo(document.getElementById(hash.slice(1)), link.dataset.mark);
  }
}

function addressedBeam() {
  return beamSections.find((each) => `#${each.id}` === location.hash);
}

function followAddress() {
  const section = addressedBeam();
  if (section) {
    goTo(section);
  }
}

/** Puts a copy of each beam's still picture of its delivered fluence into the table of beams. */
function addThumbnails() {
  for (const row of document.querySelectorAll("tr[data-beam]")) {
    const picture = document
      .querySelector(`#${row.dataset.beam} [data-role=delivered]`)
      .cloneNode();
    picture.alt = "";
    row.querySelector("td").prepend(picture);
  }
}

/** Opens every folded list for as long as the page is being printed. */
function unfoldForPrint() {
  const folds = [...document.querySelectorAll("details:not([open])")];
  const setOpen = (isOpen) => {
    for (const fold of folds) {
      fold.open = isOpen;
    }
  };
  setOpen(true);
  addEventListener("afterprint", () => setOpen(false), { once: true });
}

// A browser that cannot unpack the data keeps the page as it is without scripts.
if ("DecompressionStream" in window) {
  document.documentElement.classList.add("scripted");
  document.addEventListener("click", onClick);
  addThumbnails();
  addEventListener("beforeprint", unfoldForPrint);
  addEventListener("hashchange", followAddress);
  chooseBeam(addressedBeam() ?? document.querySelector("section.beam.worst"));
  followAddress();
}
