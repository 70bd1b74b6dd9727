// What the charts of turns and of wear share.

import { html, svg } from "./dom.js";

export function key(kind, text) {
  const line = svg("path", { class: `key ${kind}`, d: "M1 4h24" });
  return html("span", {}, svg("svg", { width: 26, height: 8 }, line), text);
}

// A value that is not known is a gap in the line. `h0` shows one between two gaps as a dot.
export function trace(values, x, y) {
  const step = (value, i) => {
    const place = `${x(i).toFixed(1)} ${y(value).toFixed(1)}`;
    return i && values[i - 1] !== null ? `L${place}` : `M${place}h0`;
  };
  return values.map((value, i) => (value === null ? "" : step(value, i))).join("");
}
