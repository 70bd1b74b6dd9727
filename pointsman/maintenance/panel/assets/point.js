// What a point's status means.

export function words(name) {
  const text = name.replaceAll("_", " ");
  return text[0].toUpperCase() + text.slice(1);
}

export function positionText({ position, moving, degraded_position, able_to_move }) {
  const isEnd = (word) => word === "left" || word === "right";
  let text = { unknown: "Position unknown", unintended: "Unintended position" }[position];
  if (moving) text = `Moving to the ${moving}`;
  else if (isEnd(position)) text = `End position ${position}`;
  return [
    text ?? words(position),
    ...(isEnd(degraded_position) ? [`degraded ${degraded_position}`] : []),
    ...(able_to_move === false ? ["unable to move"] : []),
  ].join(", ");
}

export function reasonText({ reason, waiting_for_interlocking }) {
  return [waiting_for_interlocking && "Waiting for an interlocking", reason].filter(Boolean).join(": ");
}

export function needsAttention({ in_service, position, moving, able_to_move }) {
  if (!in_service || able_to_move === false) return true;
  return !(moving || position === "left" || position === "right");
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
    in_service: false,
    waiting_for_interlocking: false,
    connection: "UNKNOWN",
    position: "unknown",
    degraded_position: "unknown",
    able_to_move: null,
    substate: null,
    moving: null,
    reason: null,
    link_trouble: null,
    faults: [],
    lamps: Object.fromEntries(Object.keys(point.lamps).map((lamp) => [lamp, false])),
    machines: point.machines.map((each) => ({ ...each, ...machine })),
    actors: point.actors.map((each) => ({ ...each, state: "unknown" })),
  };
}
