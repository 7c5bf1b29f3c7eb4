// Sorts the table of scans by a column's data-value. Empty values stay last in both directions.
"use strict";

const table = document.getElementById("scans");
const byName = new Intl.Collator("en", { numeric: true }).compare;

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  table.querySelectorAll("th").forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const value = (row) => row.cells[heading.cellIndex].dataset.value;
  const compare = "words" in heading.dataset ? byName : (a, b) => a - b;
  const rows = [...table.tBodies[0].rows].sort(
    (a, b) => !value(a) - !value(b) || sign * compare(value(a), value(b)),
  );
  table.tBodies[0].append(...rows);
}

for (const button of table.querySelectorAll("th button")) {
  button.addEventListener("click", () => sortBy(button.parentElement));
}
