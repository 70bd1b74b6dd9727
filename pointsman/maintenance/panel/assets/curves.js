// The last turns, with a chart for each machine. The charts of a turn share their scales.

import { clock, html, svg } from "./dom.js";
import { key, trace } from "./lines.js";
import { normalOf } from "./wear.js";

const WIDTH = 220;
const HEIGHT = 104;
const RIGHT = 216;
const TOP = 10;
const BOTTOM = 86;
const LETTER = 8; // wide enough for the letters of a label, on average
const LABELS = { current_l1: "L1", current_l2: "L2", current_l3: "L3", power: "Power" };

function plotted({ curves }) {
  const currents = Object.entries(curves).filter(([name]) => name !== "power");
  return currents.length ? ["A", currents] : ["W", Object.entries(curves)];
}

const peak = (curves) => curves.flatMap(([, values]) => values).reduce((a, b) => Math.max(a, b), 0);

function roundUp(value) {
  if (!(value > 0)) return 1;
  const decade = 10 ** Math.floor(Math.log10(value));
  const step = [1, 2, 3, 4, 5, 6, 8, 10].find((each) => each * decade >= value) ?? 10;
  return Number((step * decade).toPrecision(2));
}

function scalesOf(turn, normals) {
  const most = { A: 0, W: 0, s: 0 };
  for (const [i, motor] of turn.motors.entries()) {
    const [unit, curves] = plotted(motor);
    most[unit] = Math.max(most[unit], peak(curves));
    if (normals[i]) {
      most[unit] = Math.max(most[unit], ...normals[i].values);
      most.s = Math.max(most.s, motor.delay + normals[i].time);
    }
    for (const [, { length }] of curves) {
      most.s = Math.max(most.s, motor.delay + (length - 1) * turn.sampling_interval);
    }
  }
  return { A: roundUp(most.A), W: roundUp(most.W), s: roundUp(most.s) };
}

function chart(motor, normal, interval, scales) {
  const [unit, curves] = plotted(motor);
  const caption = (text) => html("figcaption", {}, html("b", {}, motor.machine), ` ${text}`);
  if (motor.duration === null) return html("figure", {}, caption("has no record of a run"));
  const took = `${motor.duration.toFixed(2)} s`;
  if (!curves.length) return html("figure", {}, caption(`${took}, no curve is measured`));

  const left = (`${scales[unit]} ${unit}`.length + 1) * LETTER;
  const x = (i) => left + ((motor.delay + i * interval) / scales.s) * (RIGHT - left);
  const y = (value) => BOTTOM - (value / scales[unit]) * (BOTTOM - TOP);
  const top = scales[unit];
  const facts = `${took}, peak ${peak(curves).toFixed(1)} ${unit}`;
  const side = (value, text) => svg("text", { x: left - 4, y: y(value) + 3, class: "side" }, text);
  const foot = (at, text) => svg("text", { x: at, y: HEIGHT - 4 }, text);
  const levels = [0, top / 2, top].map((value) => `M${left} ${y(value)}H${RIGHT}`);
  const normalX = (i) => x(((i / (normal.values.length - 1)) * normal.time) / interval);
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${motor.machine}: ${facts}` },
    svg("path", { class: "grid", d: levels.join("") }),
    side(top, `${top} ${unit}`),
    side(top / 2, top / 2),
    side(0, 0),
    foot(left, 0),
    foot((left + RIGHT) / 2, scales.s / 2),
    svg("text", { x: RIGHT, y: HEIGHT - 4, class: "side" }, `${scales.s} s`),
    normal ? svg("path", { class: "normal", d: trace(normal.values, normalX, y) }) : "",
    ...curves.map(([name, values]) => svg("path", { class: `curve ${name}`, d: trace(values, x, y) })),
  );
  return html("figure", {}, caption(facts), picture);
}

function legend(turns, hasNormal) {
  const curves = turns.flatMap((turn) => turn.motors).flatMap((motor) => plotted(motor)[1]);
  const keys = [...new Set(curves.map(([name]) => name))].map((name) => key(name, LABELS[name] ?? name));
  return html("p", { class: "legend" }, ...keys, hasNormal ? key("normal", "Normal") : "");
}

function heading(turn) {
  const what = `${turn.redrive ? "Redrive" : "Turn"} ${turn.number ?? ""} to the ${turn.side}`;
  const took = turn.turn_time === null ? "" : ` after ${turn.turn_time.toFixed(2)} s`;
  const outcome = html("span", { class: turn.outcome }, turn.outcome + took);
  return html("h4", {}, what, outcome, html("time", {}, clock(turn.started)));
}

export function turnViews(turns, wear) {
  if (!turns.length) return [html("p", { class: "empty" }, "No turn is recorded yet.")];
  const views = turns.map((turn) => {
    // A turn that began between the end positions cannot be laid over a whole throw.
    const normals = turn.motors.map((motor) =>
      turn.from_end_position && normalOf(wear, motor.machine, turn.side, plotted(motor)[0]));
    const scales = scalesOf(turn, normals);
    const charts = turn.motors.map((motor, i) => chart(motor, normals[i], turn.sampling_interval, scales));
    return html("article", {}, heading(turn), html("div", { class: "charts" }, ...charts));
  });
  return [...views.reverse(), legend(turns, views.some((view) => view.querySelector(".normal")))];
}
