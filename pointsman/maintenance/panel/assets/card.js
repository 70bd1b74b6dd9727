// One point in the overview: its turnout and its lamps.

import { byId, html, setChildren, setText } from "./dom.js";
import { needsAttention, positionText, reasonText, tone, words } from "./point.js";

export function newCard(name) {
  const card = byId("card").content.firstElementChild.cloneNode(true);
  card.dataset.point = name;
  const link = card.querySelector("a");
  link.textContent = name;
  link.href = `#${encodeURIComponent(name)}`;
  return card;
}

export function drawCard(card, point) {
  card.dataset.blades = point.moving ? `to-${point.moving}` : point.position;
  card.dataset.tone = tone(point);
  card.classList.toggle("attention", needsAttention(point));
  setText(card.querySelector(".badge"), point.state);
  setText(card.querySelector(".position"), positionText(point));
  setText(card.querySelector(".reason"), reasonText(point));
  const dark = point.state === "UNKNOWN" ? "unknown" : "off";
  const lamps = Object.entries(point.lamps).map(([name, lit]) => lamp(name, lit ? "on" : dark));
  setChildren(card.querySelector(".lamps"), lamps);
}

function lamp(name, light) {
  const bulb = html("i", { role: "img", "aria-label": `${words(name)} lamp: ${light}` });
  const label = html("span", { "aria-hidden": true }, words(name));
  return html("li", { "data-lamp": name, "data-light": light }, bulb, label);
}
