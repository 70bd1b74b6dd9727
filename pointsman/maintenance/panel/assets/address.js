// The address names the chosen point. On a narrow screen an opened point takes the overview's place.

const narrow = matchMedia("(width < 62rem)");

export const isNarrow = () => narrow.matches;
export const linkTo = (name) => `#${encodeURIComponent(name)}`;
export const isOpened = () => linkedName() !== null && !history.state?.isOverview;

export function linkedName() {
  const text = location.hash.slice(1);
  try {
    return decodeURIComponent(text) || null;
  } catch {
    return text; // typed by hand, with a bare %
  }
}

// Adds nothing to the browser's history.
export function pointAt(name) {
  history.replaceState({ isOverview: true }, "", linkTo(name));
}

export function open(name) {
  if (isOpened() && linkedName() === name) return;
  history.pushState({ followsOverview: !isOpened() }, "", linkTo(name));
}

// `onClosed` is called only where the browser sends no popstate.
export function close(onClosed) {
  if (history.state?.followsOverview) {
    history.back();
  } else {
    history.pushState(null, "", location.pathname + location.search);
    onClosed();
  }
}
