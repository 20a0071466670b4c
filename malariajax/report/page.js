"use strict";
// Every text is set as text, never as markup.

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const texts = new Intl.Collator(undefined, { numeric: true });
  const compare = (a, b) => {
    if (!("key" in a.dataset)) return sign * texts.compare(a.textContent, b.textContent);
    const [x, y] = [Number(a.dataset.key), Number(b.dataset.key)];
    return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y); // Gaps go last.
  };
  const column = heading.cellIndex;
  body.append(...[...body.rows].sort((a, b) => compare(a.cells[column], b.cells[column])));
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

function drawStrip(strip, row, places) {
  const [values, without] = [strip.rows[row], strip.without?.[row]];
  const known = [...values, ...(without ?? [])].filter((value) => value !== null);
  const [low, high] = [Math.min(0, ...known), Math.max(0, ...known)];
  const y = (value) => 1 - ((value ?? 0) - low) / (high - low || 1);
  const steps = (series) => `M0 ${y(series[0])}` + series.map((v, i) => `V${y(v)}H${places[i + 1]}`).join("");
  const picture = shape("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none" });
  if (without && !without.includes(null)) {
    picture.append(shape("path", { d: steps(without), fill: "none", stroke: "#999" }));
  }
  if (!values.includes(null)) {
    picture.append(
      shape("path", { d: `${steps(values)}V${y(0)}H0Z`, fill: strip.colour, opacity: 0.3 }),
      shape("path", { d: steps(values), fill: "none", stroke: strip.colour }),
    );
  }
  const name = strip.name + (without ? "; grey is no control" : "");
  const range = values.includes(null) ? "no result" : `${low} to ${high}`;
  return [element("div", element("span", name), element("span", range)), picture];
}

function pick(row, plans) {
  row.parentNode.querySelector("[aria-current]")?.removeAttribute("aria-current");
  row.setAttribute("aria-current", "true");
  const headings = row.closest("table").tHead.rows[0].cells;
  const cells = [...row.cells].map((cell, i) => `${headings[i].textContent} ${cell.textContent}`);
  const failure = cells.filter((cell) => cell.startsWith("converged no"));
  document.getElementById("plan").replaceChildren(
    element("figcaption", `The plan for ${[...cells.slice(0, 3), ...failure].join(", ")}`),
    ...plans.strips.flatMap((strip) => drawStrip(strip, row.dataset.row, plans.places)),
    element("div", ...plans.ticks.map((tick) => element("span", tick))),
  );
}

for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => sortBy(heading));
}

const plans = JSON.parse(document.getElementById("plans").textContent);
if (plans) {
  const body = document.getElementById("pick").tBodies[0];
  const choose = (event) => {
    pick(event.target.closest("tr"), plans);
    document.getElementById("plan").scrollIntoView({ block: "nearest" });
  };
  body.addEventListener("click", choose);
  body.addEventListener("keydown", (event) => event.key === "Enter" && choose(event));
  const acts = (row) => plans.strips.some((strip) => strip.rows[row.dataset.row].some(Boolean));
  pick([...body.rows].find(acts) ?? body.rows[0], plans);
}
