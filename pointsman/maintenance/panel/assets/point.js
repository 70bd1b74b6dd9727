// What a point's status means.

export function words(name) {
  const text = name.replaceAll("_", " ");
  return text[0].toUpperCase() + text.slice(1);
}

export function positionText({ position, moving }) {
  if (moving) return `Moving to the ${moving}`;
  if (position === "left" || position === "right") return `End position ${position}`;
  return position === "unknown" ? "Position unknown" : words(position);
}

export function needsAttention({ state, position, moving }) {
  return state !== "OPERATIONAL" || !(moving || position === "left" || position === "right");
}

export function tone({ state }) {
  return { OPERATIONAL: "good", FALLBACK_MODE: "bad", UNKNOWN: "unknown" }[state] ?? "waiting";
}

// All that is still true of a point once its data are stale.
export function forgotten(point) {
  const machine = { detection: "unknown", motor: "unknown", drive_voltage: null };
  return {
    ...point,
    state: "UNKNOWN",
    connection: "UNKNOWN",
    position: "unknown",
    moving: null,
    reason: null,
    link_trouble: null,
    lamps: Object.fromEntries(Object.keys(point.lamps).map((lamp) => [lamp, false])),
    machines: point.machines.map((each) => ({ ...each, ...machine })),
    actors: point.actors.map((each) => ({ ...each, state: "unknown" })),
  };
}
