// Holds what the page knows, and decides what is drawn.

import * as address from "./address.js";
import { drawCard, newCard } from "./card.js";
import { aimControls, enableControls } from "./controls.js";
import { clearHistory, drawDetail, drawHistory } from "./detail.js";
import { byId, clock, html, setChildren, setText } from "./dom.js";
import { enableKeyboard, focusPoints, placeTabStop } from "./keyboard.js";
import { forgotten } from "./point.js";
import { Stream } from "./stream.js";

const FEW = 4; // more points than this get small cards, beside the detail

const first = JSON.parse(byId("first").textContent);
const points = new Map();
const cards = new Map();
let latest = first;
let chosen = null; // null while the address names no point of this station
let recent = null; // the turns and telegrams that were sent last, and whose they are
let isStale = false;

const believed = (name) => (isStale ? forgotten(points.get(name)) : points.get(name));

function take(news) {
  latest = news;
  if (news.whole) points.clear();
  for (const point of news.points) points.set(point.name, point);
  if (news.whole) rebuild();
  if (news.history) {
    recent = { ...recent, ...news.history };
    if (recent.point === chosen) drawHistory(news.history);
  }
  draw(news.points.map(({ name }) => name));
}

// The station may have changed while the stream was down. If not, the focus stays where it is.
function rebuild() {
  const names = [...points.keys()];
  if (JSON.stringify(names) !== JSON.stringify([...cards.keys()])) {
    cards.clear();
    for (const name of names) cards.set(name, newCard(name));
    byId("points").replaceChildren(...cards.values());
  }
  const many = names.length > FEW;
  document.body.classList.toggle("many", many);
  byId("tools").hidden = !many;
  chooseLinked();
}

// A link to a point that is not there shows no other in its place.
function chooseLinked() {
  const usual = address.isNarrow() && points.has(chosen) ? chosen : [...points.keys()][0];
  const name = address.linkedName() ?? usual;
  choose(points.has(name) ? name : null);
  if (chosen === null && name) setText(byId("missing"), `This station has no point named “${name}”.`);
  document.body.classList.toggle("opened", chosen !== null && address.isOpened());
}

function followAddress() {
  const wasOpened = document.body.classList.contains("opened");
  chooseLinked();
  if (chosen === null || (address.isNarrow() && address.isOpened())) {
    scrollTo(0, 0);
  } else if (address.isOpened()) {
    cards.get(chosen).scrollIntoView({ block: "nearest" });
    byId("name").scrollIntoView({ block: "nearest" });
  } else if (wasOpened) {
    cards.get(chosen).scrollIntoView({ block: "center" });
    focusPoints();
  }
}

function settleInOverview() {
  address.pointAt(chosen);
  document.body.classList.remove("opened");
}

function goBack() {
  if (!byId("overview").offsetParent) return address.close(followAddress);
  if (document.body.classList.contains("opened")) settleInOverview();
  focusPoints();
}

function choose(name) {
  if (name !== chosen) {
    if (recent?.point === name) drawHistory(recent);
    else clearHistory();
  }
  chosen = name;
  for (const [each, card] of cards) {
    card.classList.toggle("chosen", each === name);
    card.querySelector("a").ariaCurrent = each === name ? "true" : null;
  }
  placeTabStop();
  setText(byId("missing"), "");
  byId("detail").hidden = name === null;
  if (name === null) return;
  drawDetail(believed(name));
  if (first.demo) aimControls(points.get(name));
}

function draw(changed) {
  if (isStale !== stream.isStale) {
    isStale = stream.isStale;
    changed = [...points.keys()];
  }
  for (const name of changed) drawCard(cards.get(name), believed(name));
  if (changed.includes(chosen)) drawDetail(believed(chosen));
  if (changed.length) {
    drawSummary();
    filter();
  }
  drawHealth();
}

function drawSummary() {
  const all = [...points.values()];
  const troubled = all.filter((point) => point.needs_attention).length;
  const verdict = troubled ? `${troubled} need${troubled > 1 ? "" : "s"} attention` : "all in order";
  const count = `${all.length} point${all.length === 1 ? "" : "s"}`;
  setText(byId("summary"), isStale ? count : `${count}, ${verdict}`);
  const name = latest.simulated ? "SIMULATED · Pointsman" : "Pointsman";
  document.title = `${isStale ? "STALE · " : troubled ? `(${troubled}) ` : ""}${name}`;
}

function drawHealth() {
  const silent = latest.nodes.filter((node) => !node.running);
  const alarms = isStale
    ? [`Stale: no data since ${clock(stream.knownAt)}. No position is known. Reconnecting.`]
    : silent.map(({ name }) => `Node ${name} does not answer. Its data are stale, and not shown.`);
  if (isStale && latest === first) {
    alarms.push("The live stream has not opened. A proxy must pass on WebSockets and the Host header.");
  }
  if (!isStale && latest.journal_trouble) alarms.push(`Journal: ${latest.journal_trouble}`);
  const nodes = latest.nodes.map(({ name, running, reason }) => {
    const [tone, word] = isStale ? ["unknown", "unknown"] : running ? ["good", "up"] : ["bad", "silent"];
    return html("li", { "data-tone": tone, title: reason ?? "" }, `${name} ${word}`);
  });
  document.body.classList.toggle("stale", isStale);
  setText(byId("liveness"), isStale ? "Stale" : first.demo ? "Live demo" : "Live");
  byId("simulated").hidden = !latest.simulated;
  setText(byId("alarm"), alarms.join("\n"));
  setChildren(byId("nodes"), nodes);
}

function filter() {
  const isOffered = !byId("tools").hidden;
  const text = byId("search").value.trim().toLowerCase();
  const onlyTroubled = byId("troubled").checked;
  let shown = 0;
  for (const [name, card] of cards) {
    const fits = name.toLowerCase().includes(text) && (!onlyTroubled || believed(name).needs_attention);
    card.hidden = isOffered && !fits;
    shown += !card.hidden;
  }
  setText(byId("shown"), shown === cards.size ? "" : `${shown} of ${cards.size}`);
  placeTabStop();
}

const stream = new Stream(() => chosen, take, () => draw([]));
if (first.demo) enableControls(() => points.get(chosen));
else byId("controls").remove();
enableKeyboard({ choose, onArrived: settleInOverview, goBack });
byId("back").addEventListener("click", goBack);
byId("tools").addEventListener("input", filter);
byId("points").addEventListener("click", (event) => {
  const link = event.target.closest("a");
  if (!link || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  address.open(link.closest(".card").dataset.point);
  followAddress();
  byId("detail").focus({ preventScroll: true });
});
history.scrollRestoration = "manual";
addEventListener("popstate", followAddress);

// The bar grows with its banners, and nothing may be scrolled to beneath it.
const measureBar = () => document.documentElement.style.setProperty("--bar", `${byId("bar").offsetHeight}px`);
new ResizeObserver(measureBar).observe(byId("bar"));
take(first);
measureBar();
followAddress();
