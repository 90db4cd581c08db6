// Swaps in a fresh copy of the page every few seconds, and says so when none can be had.
const PERIOD_MS = 2000;
const PATIENCE_MS = 8000;
const banner = document.getElementById("gone");
let answeredAt = new Date();

async function fetchPage() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok || !page.getElementById("gone")) throw new Error("not the status page");
  return page;
}

// Replaces only what differs, so that scrolled tables, focus and selections stay as they are.
function update(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  const sameShell = old.cloneNode().isEqualNode(fresh.cloneNode());
  if (!sameShell || old.childNodes.length !== fresh.childNodes.length) {
    old.replaceWith(fresh);
    return;
  }
  const freshChildren = [...fresh.childNodes];
  [...old.childNodes].forEach((child, index) => update(child, freshChildren[index]));
}

async function refresh() {
  try {
    const page = await fetchPage();
    update(document.querySelector("main"), page.querySelector("main"));
    answeredAt = new Date();
    banner.hidden = true;
  } catch {
    const since = answeredAt.toISOString().slice(0, 19).replace("T", " ");
    banner.textContent = `No answer from streamcast since ${since} UTC. What you see is out of date.`;
    banner.hidden = false;
  }
  document.body.classList.toggle("outdated", !banner.hidden);
  setTimeout(refreshWhenSeen, PERIOD_MS);
}

function refreshWhenSeen() {
  if (document.hidden) document.addEventListener("visibilitychange", refresh, { once: true });
  else refresh();
}

setTimeout(refreshWhenSeen, PERIOD_MS);
