// Each machine's wear, with a chart for each direction of how its throws have left the normal.

import { html, svg } from "./dom.js";
import { key, trace } from "./lines.js";

const WIDTH = 220;
const HEIGHT = 104;
const LEFT = 46;
const RIGHT = 216;
const TOP = 10;
const BOTTOM = 86;

const percent = (share) => `${share >= 0.005 ? "+" : ""}${Math.round(share * 100)}%`;

// The normal throw in the unit of its chart, or undefined while there is none.
export function normalOf({ machines }, machine, side, unit) {
  const direction = machines.find(({ name }) => name === machine)?.directions[side];
  const values = direction?.normal_curves[unit === "A" ? "current" : "power"];
  return values && { values, time: direction.normal_time };
}

function trendChart(side, { trend, quantity, time_change, load_change }, allowance) {
  const lines = { load: trend.map(({ load }) => load), time: trend.map(({ time }) => time) };
  const shares = [allowance, -allowance, ...lines.load, ...lines.time];
  const top = Math.ceil(Math.max(...shares) * 10) / 10;
  const bottom = Math.floor(Math.min(...shares) * 10) / 10;
  const x = (i) => LEFT + (trend.length > 1 ? i / (trend.length - 1) : 1) * (RIGHT - LEFT);
  const y = (share) => BOTTOM - ((share - bottom) / (top - bottom)) * (BOTTOM - TOP);
  const label = (at, height, text, kind) => svg("text", { x: at, y: height, class: kind }, text);
  const level = (share) => label(LEFT - 4, y(share) + 3, percent(share), "side");
  // Older throws share a point of the line, so the axis says how many lie behind its middle.
  const ago = (i) => trend.slice(i).reduce((sum, { throws }) => sum + throws, -1);
  const middle = Math.floor(trend.length / 2);
  const marks = trend.length < 6 ? [0] : [0, middle];
  const load = load_change === null ? "" : `${quantity} ${percent(load_change)}, `;
  const facts = `lately ${load}time ${percent(time_change)}`;
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `Trend to the ${side}: ${facts}` },
    ...(quantity ? [svg("path", { class: "allowed", d: `M${LEFT} ${y(allowance)}H${RIGHT}V${y(-allowance)}H${LEFT}z` })] : []),
    svg("path", { class: "grid", d: [bottom, 0, top].map((share) => `M${LEFT} ${y(share)}H${RIGHT}`).join("") }),
    level(top),
    ...(y(0) - TOP > 11 && BOTTOM - y(0) > 11 ? [level(0)] : []),
    level(bottom),
    ...marks.filter(ago).map((i) => label(x(i), HEIGHT - 4, `${ago(i)} ago`, "")),
    label(RIGHT, HEIGHT - 4, "last", "side"),
    ...Object.entries(lines).map(([name, values]) => svg("path", { class: `trend ${name}`, d: trace(values, x, y) })),
  );
  return html("figure", {}, html("figcaption", {}, html("b", {}, `To the ${side}`), ` ${facts}`), picture);
}

function machineView({ name, state, reason, directions }, allowance) {
  const charts = Object.entries(directions)
    .filter(([, { trend }]) => trend.length)
    .map(([side, direction]) => trendChart(side, direction, allowance));
  return html(
    "article",
    { "data-wear": state },
    html("h4", {}, name, html("span", {}, state)),
    html("p", {}, reason),
    html("div", { class: "charts" }, ...charts),
  );
}

export function wearViews({ machines, allowance }) {
  if (!machines.length) return [html("p", { class: "empty" }, "Wear is not watched.")];
  const views = machines.map((machine) => machineView(machine, allowance));
  if (!views.some((view) => view.querySelector("figure"))) return views;
  const keys = [key("load", "Load"), key("time", "Time"), key("allowed", "Allowed load")];
  return [...views, html("p", { class: "legend" }, ...keys)];
}
