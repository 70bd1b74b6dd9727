// The demo's buttons.

import { byId, html, setChildren, setText } from "./dom.js";

const DONE = {
  left: "The interlocking has sent Cd_Move_Point left.",
  right: "The interlocking has sent Cd_Move_Point right.",
  obstruct: "A stone lies in the blades. Now throw the point.",
  trail: "A train has run through the point.",
  clear: "The field and the link are sound again.",
  fault: "The fault is injected.",
  kill: "The actor is killed. Reset brings the point back.",
  reset: "The point is reset.",
};

async function send(order) {
  try {
    const response = await fetch("action", {
      method: "POST",
      headers: { "Content-Type": "application/json", "X-Pointsman-Action": "1" },
      body: JSON.stringify(order),
      signal: AbortSignal.timeout(10000),
    });
    return response.ok ? DONE[order.action] : `Refused: ${await response.text()}`;
  } catch {
    return "The demo does not answer.";
  }
}

function offerValue() {
  const example = byId("fault").selectedOptions[0].dataset.value;
  byId("fault-value").value = example ?? "";
  byId("fault-value").disabled = !example;
}

const chosenFault = () => ({ kind: byId("fault").value, value: byId("fault-value").value || null });

export function enableControls(chosen) {
  byId("fault").addEventListener("change", offerValue);
  offerValue();
  byId("controls").addEventListener("click", async ({ target }) => {
    const [point, action] = [chosen(), target.dataset.action];
    if (!action) return;
    const details = action === "fault" ? chosenFault() : { actor: byId("victim").value };
    const outcome = await send({ point, action, ...details });
    if (point === chosen()) setText(byId("outcome"), outcome);
  });
}

export function aimControls({ actors }) {
  setChildren(byId("victim"), actors.map(({ name }) => html("option", { value: name }, name)).reverse());
  setText(byId("outcome"), "");
}
