// The last turns, with a chart for each machine. The charts of a turn share their scales.

import { clock, html, svg } from "./dom.js";

const [WIDTH, HEIGHT, RIGHT, TOP, BOTTOM] = [220, 104, 216, 10, 86];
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

function scalesOf(turn) {
  const most = { A: 0, W: 0, s: 0 };
  for (const motor of turn.motors) {
    const [unit, curves] = plotted(motor);
    most[unit] = Math.max(most[unit], peak(curves));
    for (const [, { length }] of curves) {
      most.s = Math.max(most.s, motor.delay + (length - 1) * turn.sampling_interval);
    }
  }
  return { A: roundUp(most.A), W: roundUp(most.W), s: roundUp(most.s) };
}

// A missed sample is a gap in the line. `h0` shows a sample between two gaps as a dot.
function trace(values, x, y) {
  const step = (value, i) => {
    const place = `${x(i).toFixed(1)} ${y(value).toFixed(1)}`;
    return i && values[i - 1] !== null ? `L${place}` : `M${place}h0`;
  };
  return values.map((value, i) => (value === null ? "" : step(value, i))).join("");
}

function chart(motor, interval, scales) {
  const [unit, curves] = plotted(motor);
  const caption = (text) => html("figcaption", {}, html("b", {}, motor.machine), ` ${text}`);
  if (motor.duration === null) return html("figure", {}, caption("has no record of a run"));
  const took = `${motor.duration.toFixed(2)} s`;
  if (!curves.length) return html("figure", {}, caption(`${took}, no curve is measured`));

  const left = (`${scales[unit]} ${unit}`.length + 1) * LETTER;
  const x = (i) => left + ((motor.delay + i * interval) / scales.s) * (RIGHT - left);
  const y = (value) => BOTTOM - (value / scales[unit]) * (BOTTOM - TOP);
  const [top, facts] = [scales[unit], `${took}, peak ${peak(curves).toFixed(1)} ${unit}`];
  const side = (value, text) => svg("text", { x: left - 4, y: y(value) + 3, class: "side" }, text);
  const foot = (at, text) => svg("text", { x: at, y: HEIGHT - 4 }, text);
  const levels = [0, top / 2, top].map((value) => `M${left} ${y(value)}H${RIGHT}`);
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
    ...curves.map(([name, values]) => svg("path", { class: `curve ${name}`, d: trace(values, x, y) })),
  );
  return html("figure", {}, caption(facts), picture);
}

function legend(turns) {
  const curves = turns.flatMap((turn) => turn.motors).flatMap((motor) => plotted(motor)[1]);
  const keys = [...new Set(curves.map(([name]) => name))].map((name) => {
    const line = svg("path", { class: `key ${name}`, d: "M1 4h24" });
    return html("span", {}, svg("svg", { width: 26, height: 8 }, line), LABELS[name] ?? name);
  });
  return html("p", { class: "legend" }, ...keys);
}

function heading(turn) {
  const what = `${turn.redrive ? "Redrive" : "Turn"} ${turn.number ?? ""} to the ${turn.side}`;
  const took = turn.turn_time === null ? "" : ` after ${turn.turn_time.toFixed(2)} s`;
  const outcome = html("span", { class: turn.outcome }, turn.outcome + took);
  return html("h4", {}, what, outcome, html("time", {}, clock(turn.started)));
}

export function turnViews(turns) {
  if (!turns.length) return [html("p", { class: "empty" }, "No turn is recorded yet.")];
  const views = turns.map((turn) => {
    const scales = scalesOf(turn);
    const charts = turn.motors.map((motor) => chart(motor, turn.sampling_interval, scales));
    return html("article", {}, heading(turn), html("div", { class: "charts" }, ...charts));
  });
  return [...views.reverse(), legend(turns)];
}
