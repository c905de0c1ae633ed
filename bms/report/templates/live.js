// Asks the server for the run's state, and draws it. The server has escaped every part that is set as HTML.
"use strict";

const EVERY_MS = 200, PATIENCE_MS = 5000;
const figure = document.getElementById("figure"), offline = document.getElementById("offline");
const buttons = [...document.querySelectorAll("nav button")];
const liveConfig = { ...config, doubleClick: "autosize", modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]] };
const shown = new WeakMap();  // each part's HTML, so that one which has not changed keeps its selection
let zoom = {}, last = 0, unit = "", folder = null, drawn = "", ended = false, dragging = false, answered = Date.now();

function view() {
  if (!zoom.xaxis) return new URLSearchParams({ last }).toString();
  return new URLSearchParams({ from: zoom.xaxis[0], to: zoom.xaxis[1], unit }).toString();
}

const shared = axis => axis.startsWith("xaxis") ? "xaxis" : axis;  // every panel has the same time axis

function markButtons() {
  for (const button of buttons) button.setAttribute("aria-pressed", !zoom.xaxis && +button.dataset.last === last);
}

function keepZoom(changes) {
  for (const key of Object.keys(changes)) {
    const [, axis, what] = key.match(/^([xy]axis\d*)\.(range|autorange)/) ?? [];
    if (what === "range") zoom[shared(axis)] = [...figure.layout[axis].range];
    else if (what && changes[key]) delete zoom[shared(axis)];
  }
  markButtons();
}

function fill(id, parts) {
  const holder = document.getElementById(id);
  while (holder.children.length > parts.length) holder.lastChild.remove();
  parts.forEach((html, index) => {
    const part = holder.children[index] ?? holder.appendChild(document.createElement("div"));
    if (shown.get(part) === html) return;
    const { scrollTop = 0, scrollLeft = 0 } = part.querySelector(".scroll") ?? {};
    part.innerHTML = html;
    part.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
    shown.set(part, html);
  });
}

async function redraw(state) {
  const first = !figure.data, { data, layout } = state.figure;
  const hidden = new Set((figure.data ?? []).filter(each => each.visible === "legendonly").map(each => each.legendgroup));
  for (const each of data) if (each.legendgroup && hidden.has(each.legendgroup)) each.visible = "legendonly";
  for (const axis of Object.keys(layout)) if (zoom[shared(axis)]) layout[axis].range = [...zoom[shared(axis)]];
  [unit, drawn] = [state.unit, state.drawn];
  await Plotly.react(figure, data, { ...layout, dragmode: figure.layout?.dragmode ?? dragmode }, liveConfig);
  if (first) figure.on("plotly_relayout", keepZoom);
}

async function update() {
  const asked = view();
  const response = await fetch(`state?${asked}&drawn=${drawn}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  const state = await response.json();
  [answered, ended, document.title, offline.hidden] = [Date.now(), state.ended, state.title, true];
  document.body.classList.toggle("old", state.stale);
  if (state.folder !== folder) [zoom, folder] = [{}, state.folder];  // a monitor's new record has its own times
  markButtons();
  document.getElementById("reading").textContent = state.reading;
  for (const button of buttons) button.disabled = false;
  fill("above", state.above);
  fill("below", state.below);
  figure.hidden = !state.drawn;
  // Drawing would end a drag, and an answer for another view may be in another unit.
  if (state.figure && !dragging && asked === view()) await redraw(state);
}

function showOffline() {
  for (const button of buttons) button.disabled = true;
  if (ended) {  // then what is shown stays true
    document.getElementById("reading").textContent = "The viewer has stopped. To see more, run bms view on the folder.";
    return;
  }
  const since = new Date(answered).toLocaleTimeString();
  offline.textContent = `✕ Stale. The viewer has not answered since ${since}, so nothing below is current.`;
  [document.title, offline.hidden] = ["Stale", false];
  document.body.classList.add("old");
  document.querySelector("#above .verdict")?.remove();  // it may say "Live"
  shown.delete(document.getElementById("above").firstChild);
}

async function follow() {
  await update().catch(showOffline);
  setTimeout(follow, ended || !offline.hidden ? 5 * EVERY_MS : EVERY_MS);
}

for (const button of buttons) {
  button.onclick = () => {
    [zoom, last, drawn] = [{}, +button.dataset.last, ""];
    if (figure.layout) figure.layout.dragmode = dragmode;
    markButtons();
  };
}
figure.addEventListener("pointerdown", event => { dragging = event.button === 0; }, true);
addEventListener("pointermove", event => { dragging &&= event.buttons > 0; }, true);
for (const end of ["pointerup", "pointercancel", "blur"]) {
  addEventListener(end, () => setTimeout(() => { dragging = false; }), true);
}
follow();
