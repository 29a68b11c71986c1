"use strict";
// The way back keeps the list's filters, and its place.
const back = document.getElementById("back");
back.href = `/${sessionStorage.getItem("list") ?? ""}`;
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "r") document.getElementById("review").click();
  else if (event.key === "Escape") back.click();
  else if (/^[1-9]$/.test(event.key)) document.querySelector(`[data-request]:first-of-type button[data-claims="${event.key}"]`)?.click();
});
