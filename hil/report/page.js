// The page is whole without this. It adds sorting, filtering and the values under the pointer.
"use strict";

// Figures are written as "1,024", "< 1.6e-3" or "2.1e-3 to 4e-3"; the first number orders them.
function value(cell) {
  const found = /^[<>\s]*([-+]?[\d,]*\.?\d+(?:e[-+]?\d+)?)/i.exec(cell.textContent);
  return found ? Number(found[1].replaceAll(",", "")) : NaN;
}

function sortBy(heading, rows, column) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const sorted = rows.slice().sort((a, b) => {
    const [one, other] = [a.cells[column], b.cells[column]];
    const [x, y] = [value(one), value(other)];
    if (isNaN(x) !== isNaN(y)) return isNaN(x) ? 1 : -1; // empty cells stay last
    return sign * (x - y || one.textContent.localeCompare(other.textContent, "en", { numeric: true }));
  });
  rows[0].parentNode.append(...sorted);
  for (const row of rows) row.classList.remove("first");
}

function addFilter(table, rows) {
  const box = document.createElement("input");
  Object.assign(box, { type: "search", placeholder: "Filter rows", className: "filter" });
  box.setAttribute("aria-label", "Filter rows");
  box.addEventListener("input", () => {
    const words = box.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      const text = Array.from(row.cells, (cell) => cell.textContent.toLowerCase()).join(" ");
      row.hidden = !words.every((word) => text.includes(word));
    }
  });
  table.parentNode.before(box);
}

for (const table of document.querySelectorAll("table:has(thead)")) {
  const rows = Array.from(table.tBodies[0]?.rows ?? []);
  if (rows.length < 2) continue;
  table.querySelectorAll("th").forEach((heading, column) => {
    heading.tabIndex = 0;
    heading.addEventListener("click", () => sortBy(heading, rows, column));
    heading.addEventListener("keydown", (event) => event.key === "Enter" && heading.click());
  });
  if (rows.length > 5) addFilter(table, rows);
}

// A browser shows an SVG title late, and never on touch. The nearest point's is shown at once.
const tip = document.body.appendChild(document.createElement("div"));
Object.assign(tip, { className: "tip", hidden: true });
for (const chart of document.querySelectorAll("figure > svg")) {
  const points = Array.from(chart.querySelectorAll("path > title"), (title) => {
    const point = [title.parentNode, title.textContent];
    title.remove();
    return point;
  });
  const show = (event) => {
    let [least, text] = [24, ""];
    for (const [marker, words] of points) {
      const box = marker.getBoundingClientRect();
      const distance = Math.hypot(box.x + box.width / 2 - event.clientX, box.y + box.height / 2 - event.clientY);
      if (distance < least) [least, text] = [distance, words];
    }
    Object.assign(tip, { textContent: text, hidden: !text });
    tip.style.left = `${Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 8)}px`;
    tip.style.top = `${event.clientY + 16}px`;
  };
  chart.addEventListener("pointermove", show);
  chart.addEventListener("pointerdown", show);
  chart.addEventListener("pointerleave", () => (tip.hidden = true));
}
