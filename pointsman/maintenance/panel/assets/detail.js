// Everything about the chosen point.

import { drawNotes } from "./card.js";
import { turnViews } from "./curves.js";
import { byId, clock, html, setChildren, setText } from "./dom.js";
import { positionText, words } from "./point.js";
import { wearViews } from "./wear.js";

const cell = (text, isBad) => html("td", isBad ? { class: "bad" } : {}, text);
const row = (name, ...cells) => html("tr", {}, html("th", { scope: "row" }, name), ...cells);
const remark = (text) => html("tr", { class: "remark" }, html("td", { colspan: 4 }, text));

function machineRows({ name, node, detection, motor, drive_voltage }) {
  const isBad = detection === "trailed" || detection === "error";
  const main = row(name, cell(node), cell(words(detection), isBad), cell(words(motor)));
  return drive_voltage === false ? [main, remark("No drive voltage")] : [main];
}

function actorRows({ name, node, state, restarts, last_failure }) {
  const main = row(name, cell(node), cell(words(state), state === "down"), cell(restarts ?? "?"));
  return last_failure ? [main, remark(`Last failure: ${last_failure}`)] : [main];
}

function telegramItem({ time, text }) {
  const [way, ...rest] = text.split(" ");
  const arrow = html("span", { role: "img", "aria-label": way, title: way });
  arrow.append(way === "sent" ? "←" : "→");
  const parts = [html("time", {}, clock(time, 3)), arrow, html("span", {}, rest.join(" "))];
  return html("li", { "data-way": way }, ...parts);
}

export function drawDetail(point) {
  const facts = Object.entries({
    State: point.state,
    ...(point.substate && { Substate: words(point.substate.toLowerCase()) }),
    Connection: point.waiting_for_interlocking ? "Waiting for an interlocking" : point.connection,
    Position: positionText(point),
    Turns: point.turn_count ?? "Not known",
    Node: point.node ?? "Not known",
    Baseline: point.baseline,
    Manager: point.manager,
  }).map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value)));
  setText(byId("name"), point.name);
  drawNotes(byId("reason"), point);
  setChildren(byId("facts"), facts);
  setChildren(byId("machines"), point.machines.flatMap(machineRows));
  setChildren(byId("actors"), point.actors.flatMap(actorRows));
}

export function drawHistory({ turns, wear, telegrams }) {
  if (turns) setChildren(byId("turns"), turnViews(turns, wear));
  if (wear) setChildren(byId("wear"), wearViews(wear));
  const items = telegrams.map(telegramItem).reverse();
  setChildren(byId("telegrams"), items.length ? items : [html("li", { class: "empty" }, "None yet.")]);
}

export function clearHistory() {
  byId("turns").replaceChildren();
  byId("wear").replaceChildren();
  byId("telegrams").replaceChildren();
}
