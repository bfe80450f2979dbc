"use strict";

document.getElementById("theme").addEventListener("click", () => {
  const root = document.documentElement.style;
  const dark = root.colorScheme ? root.colorScheme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.colorScheme = dark ? "light" : "dark";
});

// An allocator's lines, rows and maps are all found by its colour.
const keys = [...document.querySelectorAll("#key [data-colour]")];
const rules = document.head.appendChild(document.createElement("style"));
const isShown = (key) => key.getAttribute("aria-pressed") === "true";
const marks = ({ dataset: { colour } }) => `.charts [stroke="${colour}"], .charts [fill="${colour}"]`;

function restyle(pointedAt) {
  const rule = (key) => {
    if (!isShown(key)) return `${marks(key)}, [data-series="${key.dataset.colour}"] { display: none !important }`;
    return pointedAt && key !== pointedAt ? `${marks(key)} { opacity: .12 }` : "";
  };
  rules.textContent = keys.map(rule).join("\n");
}

function show(wanted) {
  for (const key of keys) key.setAttribute("aria-pressed", wanted(key));
  restyle();
}

for (const key of keys) {
  key.addEventListener("click", () => show((other) => isShown(other) !== (other === key)));
  key.addEventListener("dblclick", () => show((other) => other === key));
  key.addEventListener("mouseenter", () => restyle(isShown(key) && key));
  key.addEventListener("mouseleave", () => restyle());
}
document.getElementById("all")?.addEventListener("click", () => show(() => true));

// Pointing at a line, or near one, names it and dims the others.
const pointed = document.body.appendChild(Object.assign(document.createElement("div"), { id: "pointed", hidden: true }));

function keyNear({ clientX, clientY }) {
  for (const distance of [0, 2, -2, 4, -4, 6, -6, 9, -9]) {
    const mark = document.elementFromPoint(clientX, clientY + distance);
    const colours = [mark?.getAttribute("stroke"), mark?.getAttribute("fill")];
    const key = keys.find((key) => colours.includes(key.dataset.colour));
    if (key) return key;
  }
}

for (const chart of document.querySelectorAll(".charts svg")) {
  const point = (event) => {
    const key = event.type === "pointerleave" ? undefined : keyNear(event);
    restyle(key);
    pointed.hidden = !key;
    pointed.textContent = key?.textContent ?? "";
    pointed.style.left = `${Math.min(event.clientX + 12, innerWidth - pointed.offsetWidth - 20)}px`;
    pointed.style.top = `${event.clientY - 30}px`;
  };
  for (const type of ["pointermove", "pointerdown", "pointerleave"]) chart.addEventListener(type, point);
}

for (const row of document.querySelectorAll("tr[data-series]")) {
  row.addEventListener("mouseenter", () => restyle(keys.find((key) => key.dataset.colour === row.dataset.series)));
  row.addEventListener("mouseleave", () => restyle());
}

function sortBy(title) {
  const body = title.closest("table").tBodies[0];
  const direction = title.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const cell = (row) => row.cells[title.cellIndex];
  const numeric = [...body.rows].some((row) => cell(row)?.dataset.value);
  const compare = (one, other) => {
    if (!numeric) return direction * (cell(one)?.textContent ?? "").localeCompare(cell(other)?.textContent ?? "");
    const [a, b] = [one, other].map((row) => parseFloat(cell(row)?.dataset.value));
    // Rows with no figure go last, whichever way it sorts.
    return isNaN(a) || isNaN(b) ? isNaN(a) - isNaN(b) : direction * (a - b);
  };
  body.append(...[...body.rows].sort(compare));
  for (const other of title.parentElement.cells) other.removeAttribute("aria-sort");
  title.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
}

for (const title of document.querySelectorAll(".sortable th")) {
  title.tabIndex = 0;
  title.addEventListener("click", () => sortBy(title));
  title.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(title));
}
