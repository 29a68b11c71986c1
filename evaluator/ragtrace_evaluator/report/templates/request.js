"use strict";
// Choosing a claim, in the answer or in the list under it, lights its evidence. Choosing it again puts that out.
document.addEventListener("click", (event) => {
  const chosen = event.target.closest(".conversation [data-claims]");
  if (!chosen) return;
  const request = chosen.closest("[data-request]") ?? document.body;
  const number = chosen.dataset.claims.split(" ")[0];
  const claim = request.querySelector(`button[data-claims="${number}"]`);
  const isOn = claim.getAttribute("aria-pressed") !== "true";
  request.style.setProperty("--lit", getComputedStyle(claim).getPropertyValue("--tone"));
  for (const other of request.querySelectorAll("button[data-claims]")) other.setAttribute("aria-pressed", isOn && other === claim);
  for (const mark of request.querySelectorAll("mark[data-claims]")) {
    mark.classList.toggle("lit", isOn && mark.dataset.claims.split(" ").includes(number));
  }
  for (const chunk of request.querySelectorAll(".chunk")) chunk.classList.toggle("lit", isOn && chunk.dataset.id === claim.dataset.evidence);
  request.querySelector(".chunk.lit")?.scrollIntoView({ block: "nearest" });
  request.querySelector(".chunk mark.lit")?.scrollIntoView({ block: "nearest" });
});
