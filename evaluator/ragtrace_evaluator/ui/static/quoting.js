"use strict";
// Choosing evidence. The keys move the browser's own selection, so the mouse and the keyboard share one way to a quote.
const picker = () => document.getElementById("picker");
const sentences = () => [...picker().querySelectorAll(".sentence")];
let anchor = 0;
let cursor = 0;

// The selected text of each chunk, with its id. Headings between chunks are no part of a quote.
function selectedText() {
  const selection = getSelection();
  if (selection.isCollapsed || !selection.rangeCount) return [];
  const range = selection.getRangeAt(0);
  return [...(picker().open ? picker() : document.querySelector(".subject")).querySelectorAll("[data-chunk]")]
    .filter((chunk) => range.intersectsNode(chunk))
    .map((chunk) => {
      const part = range.cloneRange();
      if (!chunk.contains(range.startContainer)) part.setStart(chunk, 0);
      if (!chunk.contains(range.endContainer)) part.setEnd(chunk, chunk.childNodes.length);
      return [chunk.dataset.chunk, part.toString().trim()];
    })
    .filter(([, text]) => text);
}

function moveTo(place, extending) {
  const all = sentences();
  if (!all.length) return;
  cursor = Math.min(Math.max(place, 0), all.length - 1);
  if (!extending) anchor = cursor;
  getSelection().setBaseAndExtent(all[Math.min(anchor, cursor)], 0, all[Math.max(anchor, cursor)], 1);
  all[cursor].scrollIntoView({ block: "nearest" });
}

function offer(wanted, searching = false) {
  return alone(async () => {
    const query = new URLSearchParams({ request: review().dataset.subject, case: review().dataset.case, ...wanted });
    document.getElementById("passages").replaceWith(await fetched(`/review/passages?${query}`, "passages"));
    if (!picker().open) picker().showModal();
    picker().focus();
    moveTo(sentences().findIndex((sentence) => sentence.parentElement.dataset.chunk === wanted.document));
    if (searching) picker().querySelector("input").focus();
  });
}

const openPicker = (searching) => offer({}, searching);

function pick(key, extending) {
  const search = picker().querySelector("input");
  const step = { ArrowDown: 1, j: 1, J: 1, ArrowUp: -1, k: -1, K: -1 }[key];
  if (step) moveTo(cursor + step, extending);
  else if (key === "Enter" || key === "q") save("quote", { selected: selectedText() });
  else if (key === "d" && search && selectedText().length) offer({ document: selectedText()[0][0] });
  else if (key === "/" && search) search.select();
  else if (key === "Escape") picker().close();
  else return false;
  return true;
}

document.addEventListener("keydown", (event) => {
  if (!picker()?.open || event.altKey || event.ctrlKey || event.metaKey || event.target.matches("input")) return;
  if (event.key === "Enter" && event.target.matches("button")) return;
  if (pick(event.key, event.shiftKey)) {
    event.preventDefault();
    event.stopImmediatePropagation();
  }
});

document.addEventListener("click", (event) => {
  const button = event.target.closest("[data-pick]");
  if (button) pick(button.dataset.pick);
  else if (event.target.matches(".sentence") && getSelection().isCollapsed) moveTo(sentences().indexOf(event.target));
});

// Pressing a button must not drop the selection that it is to quote.
document.addEventListener("mousedown", (event) => {
  if (event.target.closest('[data-pick], [data-do="quote"]')) event.preventDefault();
});

document.addEventListener("submit", (event) => {
  if (event.target.id !== "search") return;
  event.preventDefault();
  offer({ q: event.target.querySelector("input").value });
});
