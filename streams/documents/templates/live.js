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
  const fresh = page.querySelector("main");
  fresh.dataset.changes ||= changes; // a statement does not tell its count
  replaceInPlace(main, fresh);
}

// Names each element that has a state by what it is, as rows may have come in above it.
function byKey(main) {
  const found = new Map();
  for (const element of main.querySelectorAll("a, button, input, summary, details, .scroll")) {
    let key = element.tagName + (element.id || element.getAttribute("href") || element.ariaLabel);
    while (found.has(key)) key += "+";
    found.set(key, element);
  }
  return found;
}

function replaceInPlace(main, fresh) {
  const [x, y, twins] = [scrollX, scrollY, byKey(fresh)];
  const states = [...byKey(main)].map(([key, old]) => ({
    twin: twins.get(key),
    old,
    scrolled: [old.scrollLeft, old.scrollTop],
    focused: old === document.activeElement,
  }));
  main.replaceWith(fresh);
  for (const { twin, old, scrolled, focused } of states.filter((state) => state.twin)) {
    if (old.open) twin.open = true;
    if (old.value !== old.defaultValue && old.tagName === "INPUT") twin.value = old.value;
    if (scrolled.some(Boolean)) twin.scrollTo(...scrolled);
    if (focused) twin.focus({ preventScroll: true });
  }
  scrollTo(x, y);
}

async function keepRefreshing() {
  if (!document.hidden) await refresh().catch(() => {}); // the server may be restarting
  setTimeout(keepRefreshing, EVERY_MS);
}

setTimeout(keepRefreshing, EVERY_MS);
