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

export function faultsText({ faults }) {
  const texts = faults.map(({ target, kind, value, telegram, times }) => {
    const limits = [telegram && `only ${telegram}`, times && `${times} more`].filter(Boolean);
    return [target, kind, value, limits.length && `(${limits.join(", ")})`].filter(Boolean).join(" ");
  });
  return texts.length ? `Simulated faults: ${texts.join(", ")}` : "";
}

// What there is to say beside the position, the gravest first.
export function notes(point) {
  const of = (kind, texts) => [...new Set(texts)].filter(Boolean).map((text) => ({ kind, text }));
  return [
    ...of("fault", [point.reason, point.link_trouble]),
    ...of("warning", point.warnings),
    ...of("plain", [point.waiting_for_interlocking && "Waiting for an interlocking", faultsText(point)]),
  ];
}

export function tone({ state, waiting_for_interlocking }) {
  if (waiting_for_interlocking) return "ready";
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
    warnings: [],
    needs_attention: true,
    lamps: Object.fromEntries(Object.keys(point.lamps).map((lamp) => [lamp, false])),
    machines: point.machines.map((each) => ({ ...each, ...machine })),
    actors: point.actors.map((each) => ({ ...each, state: "unknown" })),
  };
}
