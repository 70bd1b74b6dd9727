// The points are one stop for Tab, however many there are; the arrow keys move among them.

import { byId } from "./dom.js";

const visibleCards = () => [...byId("points").children].filter((card) => !card.hidden);

export function placeTabStop() {
  const cards = visibleCards();
  const stop = cards.find((card) => card.classList.contains("chosen")) ?? cards[0];
  for (const card of cards) card.querySelector("a").tabIndex = card === stop ? 0 : -1;
}

export function focusPoints() {
  const stop = visibleCards().find((card) => card.querySelector("a").tabIndex === 0);
  (stop?.querySelector("a") ?? byId("search")).focus();
}

function neighbour(card, key) {
  const cards = visibleCards();
  const at = cards.indexOf(card);
  const across = cards.filter((each) => each.offsetTop === cards[0].offsetTop).length;
  const steps = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -across, ArrowDown: across };
  return cards[{ Home: 0, End: cards.length - 1 }[key] ?? at + steps[key]];
}

export function enableKeyboard({ choose, onArrived, goBack }) {
  let hasMoved = false;
  // Not at each step, since browsers limit how often a held key may change the address.
  document.addEventListener("keyup", () => {
    if (hasMoved) onArrived();
    hasMoved = false;
  });
  document.addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (event.ctrlKey || event.altKey || event.metaKey) return;
    const card = target.closest(".card");
    const next = card && neighbour(card, key);
    const isSearching = target === byId("search");
    if (next) {
      choose(next.dataset.point);
      next.querySelector("a").focus();
      hasMoved = true;
    } else if (isSearching ? key === "Enter" : key === "Escape") {
      goBack();
    } else if (key === "/" && !isSearching && byId("search").offsetParent) {
      byId("search").select();
      byId("search").focus();
    } else {
      return;
    }
    event.preventDefault();
  });
}
