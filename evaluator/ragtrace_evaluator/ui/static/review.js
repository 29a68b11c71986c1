"use strict";
// Every key presses a button or link that the page shows. The server draws the page, and this swaps it in.
const review = () => document.getElementById("review");
let isBusy = false;

function tell(text, tone) {
  const status = document.getElementById("status");
  status.textContent = text;
  status.className = tone;
  // Good news fades. A fault stays until the next key.
  status.getAnimations().forEach((fading) => fading.cancel());
  if (tone === "ok") status.animate({ opacity: [1, 0] }, { delay: 4000, duration: 400, fill: "forwards" });
}

async function fetched(address, id) {
  const page = new DOMParser().parseFromString(await (await fetch(address)).text(), "text/html");
  const part = page.getElementById(id);
  if (!part) throw new Error(page.querySelector("main h2")?.textContent ?? page.body.textContent);
  return part;
}

async function show(address) {
  const before = review().dataset;
  review().replaceWith(await fetched(address, "review"));
  history.replaceState(null, "", address);
  if (review().dataset.subject !== before.subject || review().dataset.case !== before.case) scrollTo(0, 0);
  whenIndexed();
}

// A key that comes while the page changes is dropped: it would label a request that nobody has read.
async function alone(work) {
  if (isBusy) return;
  isBusy = true;
  document.body.setAttribute("aria-busy", "true");
  try {
    await work();
  } catch (error) {
    tell(error instanceof TypeError ? "The workbench does not answer. Start it again, and reload to see what was saved." : error.message, "fail");
  } finally {
    isBusy = false;
    document.body.removeAttribute("aria-busy");
  }
}

async function post(body) {
  const response = await fetch("/review/save", { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
  const reply = await response.json().catch(() => ({ error: `Nothing was saved: the workbench answered ${response.status}.` }));
  tell(reply.told ?? reply.error, response.ok ? "ok" : "fail");
  return { ...reply, status: response.status };
}

// Each tab undoes its own steps, also after a reload.
const steps = () => JSON.parse(sessionStorage.getItem("undo") ?? "[]");
const keepSteps = (all) => sessionStorage.setItem("undo", JSON.stringify(all.slice(-200)));

function save(action, more = {}) {
  return alone(async () => {
    const page = review().dataset;
    const isLabel = action === "good" || action === "bad";
    const version = isLabel ? page.labelVersion : page.caseVersion;
    const reply = await post({ action, request: page.subject, case: page.case, queue: page.queue, metric: page.metric, version, ...more });
    if (reply.undo) {
      keepSteps([...steps(), { version: reply.undo, address: page.here }]);
      const isDone = isLabel || (page.queue === "drafts" && (action === "accept" || action === "reject"));
      await show(isDone ? page.next : page.here);
    } else if (reply.status === 409) {
      await show(page.here);
      if (action === "answer") edit(more.texts); // what was typed is not lost, and stands under the other edit
    } else {
      document.getElementById("picker")?.close();
    }
  });
}

function undo() {
  return alone(async () => {
    const step = steps().at(-1);
    if (!step) return tell("Nothing to undo.", "unchecked");
    const reply = await post({ action: "undo", version: step.version });
    if (![200, 409, 410].includes(reply.status)) return;
    keepSteps(steps().slice(0, -1));
    await show(step.address);
  });
}

function edit(typed) {
  const editor = document.getElementById("editor");
  const fields = editor.querySelectorAll("textarea");
  editor.hidden = false;
  document.getElementById("expected").hidden = !typed;
  typed?.forEach((text, place) => fields[place] && (fields[place].value = text));
  fields[0].focus();
  fields[0].select();
}

const ACTIONS = {
  undo,
  edit: () => edit(),
  quote: () => (selectedText().length ? save("quote", { selected: selectedText() }) : openPicker()),
  search: () => openPicker(true),
  unquote: (button) => save("unquote", { place: Number(button.dataset.place) }),
};

document.addEventListener("click", (event) => {
  const button = event.target.closest("#review [data-do]");
  const link = event.target.closest('#review a[href^="/review"]');
  if (button) (ACTIONS[button.dataset.do] ?? (() => save(button.dataset.do)))(button);
  if (link && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
    event.preventDefault();
    alone(() => show(link.getAttribute("href")).then(() => tell("", "")));
  }
});

document.addEventListener("submit", (event) => {
  if (event.target.id !== "editor") return;
  event.preventDefault();
  save("answer", { texts: [...event.target.querySelectorAll("textarea")].map((field) => field.value) });
});

document.addEventListener("reset", (event) => {
  event.target.hidden = true;
  document.getElementById("expected").hidden = false;
  document.activeElement.blur();
});

document.addEventListener("keydown", (event) => {
  if (event.isComposing || event.altKey || event.ctrlKey || event.metaKey || document.getElementById("picker")?.open) return;
  if (event.target.matches("textarea")) {
    if (event.key === "Escape") event.target.form.reset();
    if (event.key !== "Enter" || event.shiftKey) return;
    event.preventDefault();
    return event.target.form.requestSubmit();
  }
  const control = [...review().querySelectorAll("[data-key]")].find((found) => found.dataset.key === event.key);
  if (!control) return;
  event.preventDefault();
  if (!event.repeat && !isBusy) control.click();
});

function whenIndexed() {
  const waiting = review();
  if (!("waiting" in waiting.dataset)) return;
  setTimeout(() => waiting.isConnected && (isBusy ? whenIndexed() : alone(() => show(location.href))), 400);
}
whenIndexed();
