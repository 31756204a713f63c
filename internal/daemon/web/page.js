// The daemon draws the page; this only swaps in the newest one.
const refreshEvery = 2000;

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(2 * refreshEvery) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
  const scrolled = [...document.querySelectorAll(".scroll")].map((table) => table.scrollLeft);
  document.querySelector("main").replaceWith(fresh);
  document.querySelectorAll(".scroll").forEach((table, i) => (table.scrollLeft = scrolled[i] ?? 0));
}

async function keepFresh() {
  // A hidden tab costs the router nothing, and text that is being copied stays put.
  if (!document.hidden && getSelection().isCollapsed) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(keepFresh, refreshEvery);
}

setTimeout(keepFresh, refreshEvery);
