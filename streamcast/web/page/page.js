// Swaps in a fresh copy of the page every few seconds and at each choice, so that nothing jumps.
// When none can be had, it says why.
const PERIOD_MS = 3000;
const PATIENCE_MS = 30000;
const banner = document.getElementById("gone");
let timer, pending;

class Refusal extends Error {}

async function fetchMain(signal) {
  // Without any user and password that the address was opened with, which fetch would refuse.
  const address = location.origin + location.pathname + location.search;
  const response = await fetch(address, { signal, headers: { "Streamcast-Refresh": "1" } });
  if (response.status === 401) throw new Refusal("The token has changed. Reload the page, and give the new one as the password.");
  if (response.headers.get("Content-Type") === "application/json") throw new Refusal((await response.json()).detail);
  const main = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main[data-as-of]");
  if (main) return main;
  throw new Refusal(`A proxy answers in place of streamcast, with status ${response.status}. Check that the daemon runs, and reload the page.`);
}

function adviceFor(error) {
  if (error instanceof Refusal) return error.message;
  if (error.name === "TimeoutError") return "streamcast is too slow to answer. Check its log, and the machine's load.";
  return "streamcast does not answer. Check your network, and that the daemon runs: systemctl status streamcast.";
}

// Changes only what differs, so that focus, zoom, scrolled tables and half-typed forms stay.
function update(old, fresh, isChoice) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) return old.nodeValue === fresh.nodeValue || (old.nodeValue = fresh.nodeValue);
  for (const { name } of [...old.attributes]) if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  if (isChoice && old.nodeName === "INPUT") old.value = fresh.value;
  if (old.nodeName === "U-CHART") return;
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  olds.forEach((child, index) => (freshes[index] ? update(child, freshes[index], isChoice) : child.remove()));
  old.append(...freshes.slice(olds.length));
}

async function refresh(isChoice = false) {
  clearTimeout(timer);
  pending?.abort();
  const mine = (pending = new AbortController());
  const main = document.querySelector("main");
  setTimeout(() => mine.abort(new DOMException("", "TimeoutError")), PATIENCE_MS);
  document.body.classList.toggle("loading", isChoice);
  try {
    update(main, await fetchMain(mine.signal), isChoice);
    document.title = main.dataset.title;
    banner.hidden = true;
  } catch (error) {
    if (mine !== pending) return;
    const words = `What you see is out of date: it is from ${main.dataset.asOf}. ${adviceFor(error)}`;
    if (banner.textContent !== words) banner.textContent = words;
    banner.hidden = false;
  }
  document.body.classList.remove("loading");
  document.body.classList.toggle("outdated", !banner.hidden);
  timer = setTimeout(() => document.hidden || refresh(), PERIOD_MS);
}

function choose(query) {
  for (const [key, value] of [...query]) if (!value) query.delete(key);
  history.pushState(null, "", `?${query}`.replaceAll("%3A", ":") + location.hash);
  refresh(true);
}

document.addEventListener("click", (event) => {
  const link = event.target.closest(".switch a[href^='?']");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  choose(new URLSearchParams(link.search));
});

document.addEventListener("submit", (event) => {
  if (event.target.hasAttribute("action")) return;
  event.preventDefault();
  choose(new URLSearchParams(new FormData(event.target)));
});

// A zoom into the past chooses that period, for its exact values, its money and its scores.
document.addEventListener("zoom", (event) => {
  const holder = event.target.closest("[data-period-link]");
  if (!holder) return;
  event.preventDefault();
  const query = new URLSearchParams(holder.dataset.periodLink);
  const written = (seconds) => `${new Date(seconds * 1000).toISOString().slice(0, 16)}Z`;
  event.detail?.forEach((seconds, index) => query.set(["from", "to"][index], written(seconds)));
  choose(query);
});

addEventListener("popstate", () => refresh(true));
document.addEventListener("visibilitychange", () => document.hidden || refresh());
timer = setTimeout(refresh, PERIOD_MS);
