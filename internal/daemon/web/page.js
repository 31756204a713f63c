// The daemon draws the page; this only swaps in the newest of its live parts.
const refreshEvery = 2000;
let isPressed = false;

// swap keeps what a person has focused or scrolled.
function swap(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  const focused = old.contains(document.activeElement) ? document.activeElement : null;
  const controls = (part) => [...part.querySelectorAll("a, button, .scroll")];
  const place = controls(old).indexOf(focused);
  const scrolled = [...old.querySelectorAll(".scroll")].map((table) => table.scrollLeft);
  old.replaceWith(fresh);
  fresh.querySelectorAll(".scroll").forEach((table, i) => (table.scrollLeft = scrolled[i] ?? 0));
  if (focused) {
    const sameLink = controls(fresh).find((control) => control.href && control.href === focused.href);
    (sameLink ?? controls(fresh)[place])?.focus({ preventScroll: true });
  }
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(4 * refreshEvery) });
  if (response.status >= 500) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  // The links differ once the login has ended.
  if (fresh.querySelector("nav").textContent !== document.querySelector("nav").textContent) return location.reload();
  for (const old of document.querySelectorAll("[data-live]")) {
    const part = fresh.getElementById(old.id);
    if (part && !isPressed) swap(old, document.adoptNode(part));
  }
}

async function keepFresh() {
  // A hidden tab costs the router nothing, and text that is being copied stays put.
  if (!document.hidden && getSelection().isCollapsed) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(keepFresh, refreshEvery);
}

// A link that is replaced under a finger would lose its click.
for (const kind of ["pointerdown", "pointerup", "pointercancel"]) {
  addEventListener(kind, () => (isPressed = kind === "pointerdown"));
}
if (document.querySelector("[data-live]")) setTimeout(keepFresh, refreshEvery);
