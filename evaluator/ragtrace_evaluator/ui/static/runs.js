"use strict";
for (const element of document.querySelectorAll("[data-style]")) element.style.cssText = element.dataset.style;
// In a report these open cases, which a summary does not hold.
for (const button of document.querySelectorAll(".filed button")) button.disabled = true;

for (const time of document.querySelectorAll("time[datetime]")) {
  time.title = time.textContent;
  const style = { year: "numeric", month: "short", day: "2-digit", hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  time.textContent = new Date(time.dateTime).toLocaleString(undefined, style);
}

for (const form of document.querySelectorAll("[data-at-once]")) form.addEventListener("change", () => form.submit());

const pick = document.getElementById("pick");
if (pick) {
  const settle = (event) => {
    const ticked = [...pick.querySelectorAll(":checked")];
    if (ticked.length > 2) ticked.find((box) => box !== event.target).checked = false;
    pick.querySelector("button").disabled = ticked.length < 2;
  };
  pick.addEventListener("change", settle);
  addEventListener("pageshow", settle);
}

const plot = document.querySelector(".over-runs");
if (plot) {
  const tip = plot.querySelector(".tip");
  // The browser's own tooltip is slow to show, and would cover ours.
  for (const title of plot.querySelectorAll("a > title")) {
    title.parentNode.setAttribute("aria-label", title.textContent);
    title.remove();
  }
  plot.addEventListener("pointermove", (event) => {
    const column = event.target.closest("a");
    tip.hidden = !column;
    if (!column) return;
    tip.textContent = column.getAttribute("aria-label");
    const x = event.clientX - plot.getBoundingClientRect().left;
    tip.style.left = `${Math.max(0, x > plot.clientWidth / 2 ? x - tip.offsetWidth - 16 : x + 16)}px`;
  });
  plot.addEventListener("pointerleave", () => (tip.hidden = true));
}
