"use strict";
// Users' text only ever becomes text nodes.
const el = (tag, className, ...children) => {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
};
const pill = (text, tone) => el("span", `pill ${tone ?? text}`, text);
const stagePill = (item) => pill(
  item.outcome === "failed" ? item.first_failed_stage + (item.stage_is_estimated ? " (estimated)" : "") : item.outcome, item.outcome);
const folded = (text) => text.toLowerCase().normalize("NFD").replace(/[\u0300-\u036f]/g, "").replace(/đ/g, "d");
const slicesOf = (item) => [...(item.tags ?? []), item.difficulty].filter(Boolean);
const FIRST_PAGE = 12, PAGE = 40;

const TEXTS = JSON.parse(document.getElementById("texts").content.textContent);

function chunkText(item, place, columns) {
  if (!item.texts) return [];
  const [pieces, note] = TEXTS[item.texts[place]];
  const text = el("p", "", pieces.map(([words, claims]) => claims.length ? el("mark", item.claims[claims[0] - 1]?.verdict, words) : words));
  text.dataset.chunk = item.chunks[place].chunk_id;
  const cell = el("td", "", pieces.length > 0 && text, note && el("small", "muted", note));
  cell.colSpan = columns;
  return el("tr", "text", cell);
}

function chunkTable(item) {
  const chunks = item.chunks ?? [];
  const lanes = [...new Set(chunks.flatMap((chunk) => Object.keys(chunk.lanes ?? {})))];
  const stages = Object.keys(item.sizes ?? {});
  const rank = (chunk, value, matters) => el("td", `n ${value ? "" : chunk.required && matters ? "bad" : "muted"}`, value ?? "–");
  const head = el("tr", "", el("th", "", "Chunk"), lanes.map((lane) => el("th", "n", lane)),
    stages.map((stage) => el("th", "n", stage, el("br"), `of ${item.sizes[stage]}`)));
  const rows = chunks.flatMap((chunk, place) => [el("tr", chunk.required ? "required" : "",
    el("td", "", el("code", "", chunk.chunk_id), " ", chunk.required && pill("required", ""), " ",
      chunk.cited && pill("cited", ""), " ", chunk.problem && pill(chunk.problem, "fail")),
    lanes.map((lane) => rank(chunk, Object.hasOwn(chunk.lanes ?? {}, lane) ? chunk.lanes[lane] : null, false)),
    stages.map((stage) => rank(chunk, chunk[stage], true))), chunkText(item, place, 1 + lanes.length + stages.length)].flat());
  return rows.length > 0 && [el("h4", "", "Rank at each stage"),
    el("div", "scroll", el("table", "", el("thead", "", head), el("tbody", "", rows))),
    !item.texts && el("p", "note", "This page lacks the chunks' text. ragtrace show prints it, from the trace or from --corpus.")];
}

function claimBlock(claim) {
  const cited = claim.cited?.length ? `cites ${claim.cited.join(", ")}` : "cites nothing";
  const miscited = claim.cited?.length && claim.citation_holds === false;
  return el("div", `claim ${claim.verdict}`,
    el("p", "", claim.text ?? "(text not captured)"),
    el("p", "muted", pill(claim.verdict), claim.judged ? " by the judge · " : " ", el("span", miscited ? "bad" : "", cited, miscited ? ", which does not support it" : ""),
      claim.evidence_id && ` · evidence in ${claim.evidence_id}`),
    claim.evidence && el("p", "muted", `“${claim.evidence}”`));
}

function side(title, item) {
  const timings = Object.entries(item.latency_ms ?? {}).filter(([, ms]) => ms !== null);
  const part = (heading, content) => content && content.length > 0 && [el("h4", "", heading), ...[content].flat()];
  const lines = (texts, className) => (texts ?? []).map((text) => el("p", className, text));
  return el("div", "side",
    el("h3", "", `${title} `, stagePill(item)),
    item.evidence && el("p", "", item.evidence),
    item.outcome === "unchecked" && el("p", "muted", "Nothing looked at its evidence or answer."),
    item.evidence_group && el("p", "muted", `Estimated group: ${item.evidence_group.replaceAll("_", " ")}`),
    item.try_first && el("p", "muted", item.root_cause && `Likely cause: ${item.root_cause}. `, `Try first: ${item.try_first}`),
    part("Violations", item.violations?.length > 1 && lines(item.violations.map((found) => found.message), "bad")),
    part(item.observed_behavior && item.observed_behavior !== "answer" ? `Answer (${item.observed_behavior})` : "Answer",
      item.answer !== undefined && lines([item.answer || "(empty)"], "")),
    part("Claim by claim", item.claims?.map(claimBlock)),
    item.not_judged && el("p", "muted", `Not judged: ${item.not_judged}`),
    chunkTable(item),
    part("Milliseconds", timings.length > 0 && lines([timings.map(([stage, ms]) => `${stage} ${+ms.toFixed(2)}`).join(" · ")], "muted")),
    part("Metrics", lines([Object.entries(item.metrics).filter(([name]) => !/^first_stage|^latency/.test(name))
      .map(([name, value]) => `${name}\u00a0${+value.toPrecision(3)}`).join(" · ")], "muted")),
    part("Warnings", lines(item.warnings, "muted")));
}

function detail(item) {
  const facts = [
    ["Question", item.question], ["Expected", [item.expected_answer ?? []].flat().join(" / ")],
    ["Behaviour", item.expected_behavior !== "answer" && item.expected_behavior],
    ...(item.labels ?? []).map((label) => [`Required ${label.kind}`,
      label.text + (label.share === null ? "" : ` (${Math.round(100 * label.share)}% arrived)`)]),
    ["Tags", slicesOf(item).join(", ")], ["Trace", item.trace_id],
    ["Feedback", item.feedback && [item.feedback.rating, item.feedback.reason, item.feedback.comment].filter(Boolean).join(": ")],
  ].filter(([, value]) => value);
  return el("div", "detail",
    el("dl", "", facts.flatMap(([name, value]) => [el("dt", "", name), el("dd", "", value)])),
    el("div", "sides", side(item.config_id, item), item.baseline && side(`Baseline: ${item.baseline.config_id}`, item.baseline)));
}

function entry(item) {
  const node = el("details", "", el("summary", "",
    el("code", "clip", item.query_id ?? item.trace_id ?? ""), el("span", "", stagePill(item)),
    el("span", "clip", item.question ?? "(question not captured)"),
    el("span", "", item.change && item.change !== "unchanged" && pill(item.change))));
  node.addEventListener("toggle", () => node.children.length === 1 && node.append(detail(item)));
  return node;
}

function setUp(config) {
  const section = config.querySelector(".cases");
  const cases = JSON.parse(section.querySelector("script").textContent);
  const [search, list, more, status] = ["input", ".list", ".more", "[role=status]"].map((name) => section.querySelector(name));
  const filters = [
    ["outcome", "Any outcome", (item) => [item.outcome]],
    ["stage", "Every stage", (item) => [item.outcome === "failed" && item.first_failed_stage]],
    ["change", "Any change", (item) => [item.change]],
    ["slice", "Every slice", slicesOf],
  ].map(([name, any, valuesOf]) => {
    const select = section.querySelector(`[data-filter=${name}]`);
    const values = [...new Set(cases.flatMap(valuesOf))].filter(Boolean).sort();
    select.append(new Option(any, ""), ...values.map((value) => new Option(value, value)));
    return { name, select, valuesOf };
  });
  const haystack = (item) => item.haystack ??= folded([item.query_id, item.trace_id, item.question, item.answer,
    item.evidence, item.root_cause, ...slicesOf(item), ...(item.chunks ?? []).map((chunk) => chunk.chunk_id)].join(" "));
  let found = [];
  const showMore = () => {
    list.append(...found.slice(list.children.length, list.children.length + (list.children.length ? PAGE : FIRST_PAGE)).map(entry));
    more.hidden = list.children.length >= found.length;
  };
  const show = (matches) => {
    found = matches;
    status.textContent = `${found.length.toLocaleString("en")} of ${cases.length.toLocaleString("en")}`;
    list.replaceChildren();
    showMore();
  };
  const refresh = () => {
    const words = folded(search.value).split(/\s+/).filter(Boolean);
    show(cases.filter((item) => filters.every(({ select, valuesOf }) => !select.value || valuesOf(item).includes(select.value))
      && words.every((word) => haystack(item).includes(word))));
  };
  section.addEventListener("input", refresh);
  more.addEventListener("click", showMore);
  config.addEventListener("click", (event) => {
    const wanted = event.target.closest("[data-outcome], [data-group], [data-stage], [data-change], [data-slice], [data-row]")?.dataset;
    if (!wanted) return;
    search.value = "";
    for (const { name, select } of filters) select.value = wanted[name] ?? "";
    if (wanted.row) {
      show(cases.filter((item) => item.row === +wanted.row));
      if (list.firstChild) list.firstChild.open = true;
    } else if (wanted.group) show(cases.filter((item) => item.evidence_group === wanted.group));
    else if (filters.some(({ select }) => select.selectedIndex < 0)) show([]);
    else refresh();
    section.scrollIntoView();
  });
  refresh();
}

const configs = [...document.querySelectorAll(".config")];
const tabs = [...document.querySelectorAll(".tabs button")];
configs.forEach(setUp);
tabs.forEach((tab, chosen) => tab.addEventListener("click", () => tabs.forEach((other, place) => {
  other.setAttribute("aria-pressed", place === chosen);
  configs[place].hidden = place !== chosen;
})));
document.getElementById("theme").addEventListener("click", () => {
  const style = document.documentElement.style;
  const dark = style.colorScheme ? style.colorScheme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  style.colorScheme = dark ? "light" : "dark";
});
