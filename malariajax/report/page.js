"use strict";
// Sorts a page's tables, and draws the schedule of the row that is picked.
// Every text is set as text, never as markup.

const SVG = "http://www.w3.org/2000/svg";
const CELLS_IN_CAPTION = 3;

// Sort a table by one column. A second click on its heading reverses the order.
function sortBy(heading) {
  const wasAscending = heading.getAttribute("aria-sort") === "ascending";
  const sign = wasAscending ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", wasAscending ? "descending" : "ascending");

  const collator = new Intl.Collator(undefined, { numeric: true });
  function compareRows(rowA, rowB) {
    const a = rowA.cells[heading.cellIndex];
    const b = rowB.cells[heading.cellIndex];
    const isNumeric = "key" in a.dataset;
    if (!isNumeric) return sign * collator.compare(a.textContent, b.textContent);
    const x = Number(a.dataset.key);
    const y = Number(b.dataset.key);
    if (isNaN(x) || isNaN(y)) return isNaN(x) - isNaN(y); // Missing numbers always go last.
    return sign * (x - y);
  }
  const body = heading.closest("table").tBodies[0];
  const sorted = [...body.rows].sort(compareRows);
  body.append(...sorted);
}

function htmlElement(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function svgElement(tag, attributes) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

// The heading and the picture of one control or outcome, for the table's row with this index.
// `edges` are those of the intervals, from 0 to 1. A value is null where the run failed.
function drawStrip(strip, rowIndex, edges) {
  const values = strip.rows[rowIndex];
  const uncontrolled = strip.without?.[rowIndex];
  const known = [...values, ...(uncontrolled ?? [])].filter((value) => value !== null);
  const low = Math.min(0, ...known);
  const high = Math.max(0, ...known);

  // The picture is a unit square, whose y runs downwards.
  function yOf(value) {
    return 1 - (value - low) / (high - low || 1);
  }
  function staircase(series) {
    const steps = series.map((value, i) => `V${yOf(value)}H${edges[i + 1]}`);
    return `M0 ${yOf(series[0])}${steps.join("")}`;
  }

  const picture = svgElement("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none" });
  if (uncontrolled && !uncontrolled.includes(null)) {
    picture.append(svgElement("path", { d: staircase(uncontrolled), fill: "none", stroke: "#999" }));
  }
  const hasResult = !values.includes(null);
  if (hasResult) {
    const line = staircase(values);
    const area = `${line}V${yOf(0)}H0Z`; // The line, closed along the level 0.
    picture.append(
      svgElement("path", { d: area, fill: strip.colour, opacity: 0.3 }),
      svgElement("path", { d: line, fill: "none", stroke: strip.colour }),
    );
  }
  const name = uncontrolled ? `${strip.name}; grey is no control` : strip.name;
  const range = hasResult ? `${low} to ${high}` : "no result";
  const heading = htmlElement("div", htmlElement("span", name), htmlElement("span", range));
  return [heading, picture];
}

// Name a row by its first cells, each after its heading, and say if it did not converge.
function captionOf(row) {
  const headings = row.closest("table").tHead.rows[0].cells;
  const cells = [...row.cells].map((cell, i) => `${headings[i].textContent} ${cell.textContent}`);
  const failure = cells.filter((cell) => cell.startsWith("converged no"));
  const shown = [...cells.slice(0, CELLS_IN_CAPTION), ...failure];
  return `The plan for ${shown.join(", ")}`;
}

// Mark a row as the chosen one, and draw its schedule below the table.
function pick(row, plans) {
  row.parentNode.querySelector("[aria-current]")?.removeAttribute("aria-current");
  row.setAttribute("aria-current", "true");
  const caption = htmlElement("figcaption", captionOf(row));
  const strips = plans.strips.flatMap((strip) => drawStrip(strip, row.dataset.row, plans.places));
  const ticks = plans.ticks.map((tick) => htmlElement("span", tick));
  document.getElementById("plan").replaceChildren(caption, ...strips, htmlElement("div", ...ticks));
}

// Let a click or Enter pick a row. At first, pick one that has something to show.
function enablePicking(plans) {
  function choose(event) {
    pick(event.target.closest("tr"), plans);
    document.getElementById("plan").scrollIntoView({ block: "nearest" });
  }
  function hasNonzeroValue(row) {
    return plans.strips.some((strip) => strip.rows[row.dataset.row].some(Boolean));
  }
  const body = document.getElementById("pick").tBodies[0];
  body.addEventListener("click", choose);
  body.addEventListener("keydown", (event) => {
    if (event.key === "Enter") choose(event);
  });
  pick([...body.rows].find(hasNonzeroValue) ?? body.rows[0], plans);
}

for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => sortBy(heading));
}

// `pickable` in plans.py writes this. It is null on a page without schedules.
const plans = JSON.parse(document.getElementById("plans").textContent);
if (plans) enablePicking(plans);
