// One point in the overview: its turnout and its lamps.

import { linkTo } from "./address.js";
import { byId, html, setChildren, setText } from "./dom.js";
import { notes, positionText, tone, words } from "./point.js";

export function newCard(name) {
  const card = byId("card").content.firstElementChild.cloneNode(true);
  card.dataset.point = name;
  const link = card.querySelector("a");
  link.textContent = name;
  link.href = linkTo(name);
  return card;
}

export function drawCard(card, point) {
  card.dataset.blades = point.moving ? `to-${point.moving}` : point.position;
  card.dataset.tone = tone(point);
  card.classList.toggle("attention", point.needs_attention);
  card.classList.toggle("unable", point.able_to_move === false);
  setText(card.querySelector(".badge"), point.state);
  setText(card.querySelector(".position"), positionText(point));
  drawNotes(card.querySelector(".notes"), point);
  const dark = point.state === "UNKNOWN" ? "unknown" : "off";
  const lamps = Object.entries(point.lamps).map(([name, lit]) => lamp(name, lit ? "on" : dark));
  setChildren(card.querySelector(".lamps"), lamps);
}

export function drawNotes(list, point) {
  setChildren(list, notes(point).map(({ kind, text }) => html("li", { "data-note": kind }, text)));
}

function lamp(name, light) {
  const bulb = html("i", { role: "img", "aria-label": `${words(name)} lamp: ${light}` });
  const label = html("span", { "aria-hidden": true }, words(name));
  return html("li", { "data-lamp": name, "data-light": light }, bulb, label);
}
