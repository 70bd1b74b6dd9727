// The demo's buttons.

import { byId, html, setChildren, setText } from "./dom.js";
import { faultsText } from "./point.js";

const DONE = {
  left: "The interlocking has sent Cd_Move_Point left.",
  right: "The interlocking has sent Cd_Move_Point right.",
  obstruct: "A stone lies in the blades. Now throw the point.",
  trail: "A train has run through the point.",
  wear: "The point is thrown to and fro. Six throws are learnt, and then its last machine stiffens.",
  clear: "The field and the link are sound again.",
  fault: "The fault is injected.",
  kill: "The actor is killed. Reset ends the fallback.",
  reset: "The point is reset.",
};

function doneText(action, point) {
  const hasRemains = (action === "kill" || action === "reset") && point.faults.length;
  if (!hasRemains) return DONE[action];
  return `${DONE[action]} ${faultsText(point)}. A reset leaves them, and Clear faults ends them.`;
}

async function send(order, point) {
  try {
    const response = await fetch("action", {
      method: "POST",
      headers: { "Content-Type": "application/json", "X-Pointsman-Action": "1" },
      body: JSON.stringify(order),
      signal: AbortSignal.timeout(10000),
    });
    return response.ok ? doneText(order.action, point) : `Refused: ${await response.text()}`;
  } catch {
    return "The demo does not answer.";
  }
}

// Each kind of fault says in the page which of the three fields it takes.
function offerFields() {
  const takes = byId("fault").selectedOptions[0].dataset;
  byId("fault-value").value = takes.value ?? "";
  for (const field of ["value", "telegram", "times"]) byId(`fault-${field}`).disabled = !(field in takes);
}

function chosenFault() {
  const given = (id) => (byId(id).disabled ? null : byId(id).value || null);
  const times = given("fault-times");
  return {
    kind: byId("fault").value,
    value: given("fault-value"),
    telegram: given("fault-telegram"),
    times: times && Number(times),
  };
}

export function enableControls(chosenPoint) {
  byId("fault").addEventListener("change", offerFields);
  offerFields();
  byId("controls").addEventListener("click", async ({ target }) => {
    const point = chosenPoint();
    const action = target.dataset.action;
    if (!action || (action === "fault" && !byId("fault-times").reportValidity())) return;
    const details = action === "fault" ? chosenFault() : { actor: byId("victim").value };
    const outcome = await send({ point: point.name, action, ...details }, point);
    if (point.name === chosenPoint()?.name) setText(byId("outcome"), outcome);
  });
}

export function aimControls({ actors }) {
  setChildren(byId("victim"), actors.map(({ name }) => html("option", { value: name }, name)).reverse());
  setText(byId("outcome"), "");
}
