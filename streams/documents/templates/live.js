// Asks whether the ledger has changed, which is cheap, and only then for the page again.
const EVERY_MS = 2000;

async function refresh() {
  const main = document.querySelector("main");
  const listed = await fetch("api/communities" + location.search);
  if (!listed.ok) return;
  const changes = (await listed.json()).reduce((sum, community) => sum + community.changes + 1, 0);
  if (String(changes) === main.dataset.changes) return;
  const answer = await fetch(location.href);
  if (!answer.ok) return;
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  const scrolled = [...main.querySelectorAll(".scroll")].map((box) => [box.scrollLeft, box.scrollTop]);
  main.replaceWith(page.querySelector("main"));
  document.querySelectorAll(".scroll").forEach((box, n) => box.scrollTo(...(scrolled[n] ?? [0, 0])));
}

async function keepRefreshing() {
  if (!document.hidden) await refresh().catch(() => {}); // the server may be restarting
  setTimeout(keepRefreshing, EVERY_MS);
}

setTimeout(keepRefreshing, EVERY_MS);
