// Swaps in a fresh copy of the page every few seconds, and says so when none can be had.
const PERIOD_MS = 2000;
const PATIENCE_MS = 8000;
const banner = document.getElementById("gone");
let answeredAt = new Date();

async function fetchPage() {
  // Without any user and password that the address was opened with, which fetch would refuse.
  const address = location.origin + location.pathname + location.search;
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok || !page.getElementById("gone")) throw new Error("not the status page");
  return page;
}

// Replaces only what differs, so that scrolled tables, focus and selections stay as they are.
function update(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.open) fresh.open = true;
  if (!old.cloneNode().isEqualNode(fresh.cloneNode())) {
    old.replaceWith(fresh);
    return;
  }
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  olds.forEach((child, index) => (freshes[index] ? update(child, freshes[index]) : child.remove()));
  old.append(...freshes.slice(olds.length));
}

async function refresh() {
  try {
    const page = await fetchPage();
    update(document.querySelector("main"), page.querySelector("main"));
    drawReadout();
    answeredAt = new Date();
    banner.hidden = true;
  } catch {
    const since = answeredAt.toLocaleString([], { timeZoneName: "short" });
    banner.textContent = `No answer from streamcast since ${since}. What you see is out of date.`;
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
