"use strict";
// Draws what report.py gathered. Names are only ever set as text, never as markup.

const PAGE = 120; // fields that are added to the page at a time
const ZOOM = 3;
const COLOURS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]]; // viridis

const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const state = { well: null, fields: [], open: 0, zoomed: false };

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS($("numbers").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const short = (value) => (Math.abs(value) >= 100 ? String(Math.round(value)) : String(Number(value.toPrecision(3))));
const counted = (count, thing) => `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;
const sum = (values) => values.reduce((total, value) => total + value, 0);
const wellName = (index) => `${data.wells[index].plate} ${data.wells[index].name}`.trim();
const rowName = (row) => (row > 26 ? "A" : "") + String.fromCharCode(65 + ((row - 1) % 26));

function drawHeader() {
  const flagged = data.fields.filter((field) => field.flags.length);
  const cells = sum(data.fields.map((field) => field.cells ?? 0));
  const wells = data.wells.length ? ` of ${counted(data.wells.length, "well")}` : "";
  document.title = $("title").textContent = `${data.title}: jaxbind report`;
  $("totals").append(
    `${counted(cells, "cell")} in ${counted(data.fields.length, "field")}${wells}. `,
    flagged.length
      ? element("a", { className: "flags", href: "#meanings" }, `${counted(flagged.length, "field")} flagged.`)
      : data.fields.length < 3
        ? "No flag, but it takes three fields to compare them."
        : "No field is flagged.",
  );
  for (const { version, model, options } of data.runs) {
    const given = Object.entries(options ?? {}).filter(([, value]) => value !== null && value !== false);
    const words = given.map(([name, value]) => (value === true ? name : `${name} ${value}`));
    $("runs").append(element("div", {}, [`jaxbind ${version}`, `model: ${model.name}`, ...words].join(" · ")));
  }
  for (const [word, meaning] of Object.entries(data.meanings)) {
    const count = flagged.filter((field) => field.flags.includes(word)).length;
    if (count) $("meanings").append(element("dt", {}, `${word} (${count})`), element("dd", {}, meaning));
  }
}

// The plates

const wellButtons = data.wells.map((well, index) =>
  element("button", { className: well.values.flagged ? "well flagged" : "well", onclick: () => choose(index) }),
);

function drawPlate(name) {
  const own = [...data.wells.keys()].filter((index) => data.wells[index].plate === name);
  const at = new Map(own.map((index) => [String(data.wells[index].position), wellButtons[index]]));
  const fits = ([rows, columns]) =>
    own.map((index) => data.wells[index].position).every(([row, column]) => row <= rows && column <= columns);
  const [rows, columns, side] = [[8, 12, 38], [16, 24, 24]].find(fits) ?? [32, 48, 16];
  const grid = element("div", { className: `plate of-${rows * columns}` });
  grid.style.cssText = `--side: ${side}px; grid-template-columns: repeat(${columns + 1}, ${side}px)`;
  for (let row = 0; row <= rows; row++) {
    for (let column = 0; column <= columns; column++) {
      if (row && column) grid.append(at.get(String([row, column])) ?? element("span", { className: "well" }));
      else grid.append(element("span", {}, row ? rowName(row) : String(column || "")));
    }
  }
  $("plates").append(element("figure", {}, element("figcaption", {}, name), grid));
}

function colour(share) {
  const place = share * (COLOURS.length - 1);
  const below = Math.min(Math.floor(place), COLOURS.length - 2);
  const mixed = COLOURS[below].map((from, i) => from + (place - below) * (COLOURS[below + 1][i] - from));
  return `rgb(${mixed.map(Math.round)})`;
}

function colourWells() {
  const metric = $("metric").value;
  const values = data.wells.map((well) => well.values[metric] ?? null);
  const known = values.filter((value) => value !== null);
  const [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
  [$("low").textContent, $("high").textContent] = [short(low), short(high)];
  wellButtons.forEach((button, index) => {
    const value = values[index];
    const share = high > low ? (value - low) / (high - low) : 0.5;
    const text = value === null ? "–" : short(value);
    button.style.backgroundColor = value === null ? "#aab2ba" : colour(share);
    button.style.color = value === null || share > 0.6 ? "black" : "white";
    button.textContent = button.parentNode.classList.contains("of-96") ? text : "";
    button.title = button.ariaLabel = `${wellName(index)}: ${metric} ${text}`;
  });
}

function drawPlates() {
  $("plate-section").hidden = !data.wells.length;
  const metrics = [...new Set(data.wells.flatMap((well) => Object.keys(well.values)))];
  $("metric").append(...metrics.map((name) => element("option", { value: name }, name)));
  $("metric").value = "cells_per_field";
  $("metric").onchange = colourWells;
  $("ramp").style.background = `linear-gradient(to right, ${COLOURS.map((each) => `rgb(${each})`)})`;
  new Set(data.wells.map((well) => well.plate)).forEach(drawPlate);
  colourWells();
}

function choose(index) {
  state.well = index === state.well ? null : index;
  const chosen = state.well === null ? "" : wellName(state.well);
  wellButtons.forEach((button, own) => button.setAttribute("aria-pressed", own === state.well));
  $("all-wells").hidden = !chosen;
  $("all-wells").textContent = `${chosen} ✕`;
  $("overlay").textContent = chosen && `The line is ${chosen}, scaled to its own peak.`;
  drawHistograms();
  filterFields();
}

// The histograms

function bars(counts, className) {
  const peak = Math.max(1, ...counts);
  const steps = counts.map((count, bin) => `V${1 - (0.97 * count) / peak}H${bin + 1}`);
  return shape("path", { d: `M0,1${steps.join("")}V1`, class: className });
}

function drawHistogram({ title, range, median, all, wells }, unit) {
  const plot = shape("svg", { viewBox: `0 0 ${all.length} 1`, preserveAspectRatio: "none" }, bars(all, "all"));
  if (state.well !== null) plot.append(bars(wells[state.well], "own"));
  const marks = [short(range[0]), `median ${short(median)}`, short(range[1])];
  const axis = element("div", { className: "axis quiet" }, ...marks.map((mark) => element("span", {}, mark)));
  const caption = element("figcaption", {}, title, element("span", { className: "quiet" }, unit));
  return element("figure", {}, caption, plot, axis);
}

function drawHistograms() {
  $("histograms").replaceChildren(
    ...data.perField.map((each) => drawHistogram(each, " per field")),
    ...data.perCell.map((each) => drawHistogram(each, "")),
  );
}

// The fields

const thumbnail = (field) => `data:image/jpeg;base64,${field.picture}`;

function placeAndCount(field) {
  const well = field.well === null ? "" : data.wells[field.well].name;
  const cells = field.cells === null ? "" : counted(field.cells, "cell");
  return [well, field.site && `site ${field.site}`, cells].filter(Boolean);
}

function card(field, index) {
  return element(
    "button",
    { className: field.flags.length ? "field flagged" : "field", onclick: () => enlarge(index) },
    field.picture
      ? element("img", { src: thumbnail(field), alt: "" })
      : element("span", { className: "missing" }, field.notes[0] ?? "Its picture is missing."),
    element("span", { className: "name" }, field.name),
    element("span", { className: "quiet" }, placeAndCount(field).join(" · ")),
    element("span", { className: "flags" }, field.flags.join(" ")),
  );
}

function showMore() {
  const start = $("fields").childElementCount;
  $("fields").append(...state.fields.slice(start, start + PAGE).map((field, i) => card(field, start + i)));
  $("more").hidden = start + PAGE >= state.fields.length;
}

function filterFields() {
  const wanted = $("search").value.trim().toLowerCase();
  const text = (field) => [field.name, field.well === null ? "" : wellName(field.well), ...field.flags].join(" ");
  state.fields = data.fields.filter(
    (field) =>
      (state.well === null || field.well === state.well) &&
      (field.flags.length || !$("only-flagged").checked) &&
      text(field).toLowerCase().includes(wanted),
  );
  $("shown").textContent = `${counted(state.fields.length, "field")}, the flagged ones first. Click one to enlarge it.`;
  $("fields").replaceChildren();
  showMore();
}

// One field, enlarged

function drawNumbers(field) {
  const bytes = new DataView(Uint8Array.from(atob(field.numbers ?? ""), (c) => c.charCodeAt(0)).buffer);
  const texts = document.createDocumentFragment();
  for (let at = 0; at < bytes.byteLength; at += 8) {
    const place = { x: bytes.getUint16(at + 4, true) + 0.5, y: bytes.getUint16(at + 6, true) + 0.5 };
    texts.append(shape("text", place, String(bytes.getUint32(at, true))));
  }
  $("numbers").setAttribute("viewBox", `0 0 ${field.size.join(" ")}`);
  $("numbers").replaceChildren(texts);
}

function fit() {
  const [width, height] = state.fields[state.open].size;
  const whole = Math.min($("stage").offsetWidth / width, $("stage").offsetHeight / height);
  const scale = state.zoomed ? Math.max(ZOOM * whole, 1) : whole;
  $("frame").style.cssText = `width: ${Math.floor(width * scale)}px; height: ${Math.floor(height * scale)}px`;
  $("frame").classList.toggle("zoomed", state.zoomed);
  $("numbers").style.fontSize = `${(state.zoomed ? 13 : 11) / scale}px`;
}

function zoom(event) {
  const before = $("frame").getBoundingClientRect();
  const [x, y] = [(event.clientX - before.left) / before.width, (event.clientY - before.top) / before.height];
  state.zoomed = !state.zoomed;
  fit();
  const [stage, frame] = [$("stage"), $("frame")];
  stage.scrollTo(x * frame.offsetWidth - stage.clientWidth / 2, y * frame.offsetHeight - stage.clientHeight / 2);
}

function facts(field) {
  const measures = { focus: field.focus, saturation: field.saturation, "diameter (px)": field.diameter };
  const known = Object.entries(measures).filter(([, value]) => value !== null);
  const flags = field.flags.map((word) => `${word}: ${data.meanings[word]}`);
  const unnumbered = field.numbers === null ? ["too many cells in this batch to number them all"] : [];
  const words = [...placeAndCount(field), ...known.map(([name, value]) => `${name} ${short(value)}`)];
  return [[...words, ...field.notes, ...unnumbered].join(" · "), element("div", { className: "flags" }, flags.join("; "))];
}

function enlarge(index) {
  const field = state.fields[index];
  if (!field) return;
  Object.assign(state, { open: index, zoomed: false });
  $("viewer-name").textContent = field.name;
  $("viewer-facts").replaceChildren(...facts(field));
  $("frame").hidden = !field.picture;
  if (!$("viewer").open) $("viewer").showModal();
  if (!field.picture) return;
  $("large").src = thumbnail(field);
  // The full picture takes the small one's place, if it still lies beside this page.
  const full = element("img", { src: `./${field.file}` });
  full.onload = () => {
    if (state.fields[state.open] === field) $("large").src = full.src;
  };
  drawNumbers(field);
  fit();
}

$("search").oninput = $("only-flagged").onchange = filterFields;
$("all-wells").onclick = () => choose(null);
$("more").onclick = showMore;
$("frame").onclick = zoom;
$("close").onclick = () => $("viewer").close();
$("previous").onclick = () => enlarge(state.open - 1);
$("next").onclick = () => enlarge(state.open + 1);
$("numbered").onchange = () => $("numbers").toggleAttribute("hidden", !$("numbered").checked);
$("viewer").onkeydown = (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step) enlarge(state.open + step);
};
window.onresize = () => $("viewer").open && !$("frame").hidden && fit();

drawHeader();
drawPlates();
choose(null);
