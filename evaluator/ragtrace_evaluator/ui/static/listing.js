"use strict";
// The server draws every state of this page. This asks for it again, and swaps its parts in.
const form = document.querySelector("form.filters");
const byId = (id) => document.getElementById(id);
const rowsOf = (root) => [...root.querySelectorAll("a.row")];
const POLL_MS = 1000, TYPING_MS = 150, BAR_PX = 48;
let latest = 0, typing;

async function load(isLive) {
  const ticket = ++latest, address = new URL(location);
  if (isLive) address.searchParams.set("seen", byId("overview").dataset.version);
  let response, text;
  try {
    response = await fetch(address);
    text = await response.text();
  } catch {
    response = null;
  }
  if (ticket !== latest) return;
  byId("offline").hidden = Boolean(response?.ok);
  if (response?.status !== 200) return;
  const fresh = new DOMParser().parseFromString(text, "text/html");
  for (const menu of form.querySelectorAll("select")) {
    const options = [...fresh.querySelector(`select[name=${menu.name}]`).options];
    if (!isLive || menu === document.activeElement || options.length === menu.length) continue;
    const { value } = menu;
    menu.replaceChildren(...options);
    menu.value = value;
  }
  swap(fresh, isLive);
}

function swap(fresh, isLive) {
  const rows = rowsOf(document), next = fresh.getElementById("rows"), focused = document.activeElement;
  const inSight = rows.filter((row) => row.getBoundingClientRect().bottom > BAR_PX && row.getBoundingClientRect().top < innerHeight);
  const anchor = isLive && scrollY > 0 ? inSight[0] : null, top = anchor?.getBoundingClientRect().top;
  // Rows that are being read stay, though newer ones would push them to another page.
  const isLater = byId("rows").dataset.page !== "1";
  const held = isLater ? rows : [...(anchor ? inSight : []), ...rows.filter((row) => row === focused)];
  const waits = isLive && held.some((row) => !fresh.getElementById(row.id));
  byId("arrived").hidden = !waits;
  const known = new Set(rows.map((row) => row.id));
  for (const row of isLive && rows.length ? rowsOf(next) : []) row.classList.toggle("new", !known.has(row.id));
  byId("overview").replaceWith(fresh.getElementById("overview"));
  if (!waits) byId("rows").replaceWith(next);
  if (anchor) scrollBy(0, byId(anchor.id).getBoundingClientRect().top - top);
  if (!focused.isConnected) {
    [...document.querySelectorAll("main a")].find((link) => link.getAttribute("href") === focused.getAttribute("href"))?.focus({ preventScroll: true });
  }
}

function filter() {
  const query = new URLSearchParams([...new FormData(form)].filter(([, value]) => value)).toString();
  history.replaceState(null, "", query ? `/?${query}` : "/");
  pending = load(false);
}

function clear(name) {
  form.elements[name]?.remove();
  form.querySelector(`[data-clears=${name}]`)?.remove();
}

form.addEventListener("input", (event) => {
  if (event.target.name === "since") clear("until");
  clearTimeout(typing);
  typing = setTimeout(filter, event.target.name === "q" ? TYPING_MS : 0);
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  clearTimeout(typing);
  filter();
});
form.addEventListener("click", ({ target }) => {
  if (!target.dataset.clears) return;
  clear(target.dataset.clears);
  filter();
});
byId("arrived").addEventListener("click", () => {
  scrollTo(0, 0);
  filter();
});
byId("rows").parentNode.addEventListener("click", ({ target }) => {
  const row = target.closest("a.row");
  if (row) sessionStorage.setItem("list", `${location.search}#${row.id}`);
});
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const rows = rowsOf(document), inField = event.target.matches("input, select");
  if (inField && event.key === "Escape") event.target.blur();
  else if (event.target.name === "q" && event.key === "ArrowDown") rows[0]?.focus();
  else if (inField) return;
  else if (event.key === "/") form.elements.q.focus();
  else if (event.key === "j" || event.key === "k") {
    const place = rows.indexOf(document.activeElement), row = rows[place < 0 ? 0 : place + (event.key === "j" ? 1 : -1)];
    (row ?? byId(event.key === "j" ? "older" : "newer"))?.focus();
  } else return;
  event.preventDefault();
});

// A slow answer is asked for less often, which leaves the processor to the indexing.
let pending = Promise.resolve();
async function follow() {
  await pending;
  const began = performance.now();
  try {
    if (!document.hidden) await load(true);
  } finally {
    setTimeout(follow, Math.max(rowsOf(document).length ? POLL_MS : POLL_MS / 4, 4 * (performance.now() - began)));
  }
}
setTimeout(follow, POLL_MS / 4);
