"use strict";
// Runs before the page is drawn, so that the other theme never flashes.
document.documentElement.style.colorScheme = localStorage.getItem("theme") ?? "";
document.addEventListener("click", (event) => {
  if (event.target.id !== "theme") return;
  const now = localStorage.getItem("theme") ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  const next = now === "dark" ? "light" : "dark";
  localStorage.setItem("theme", next);
  document.documentElement.style.colorScheme = next;
});
