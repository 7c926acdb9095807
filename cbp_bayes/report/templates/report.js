for (const box of document.querySelectorAll(".estimates")) {
  const body = box.querySelector("tbody");
  const rows = Array.from(body.rows);
  const headings = Array.from(box.querySelectorAll("th"));
  const texts = rows.map((row) => Array.from(row.cells, (c) => c.textContent).join("\n").toLowerCase());
  const collator = new Intl.Collator("en", { numeric: true });

  box.querySelector("input").addEventListener("input", (event) => {
    const wanted = event.target.value.trim().toLowerCase();
    rows.forEach((row, i) => { row.hidden = !texts[i].includes(wanted); });
    const shown = rows.filter((row) => !row.hidden).length;
    box.querySelector("output").textContent =
      `${shown.toLocaleString("en")} of ${rows.length.toLocaleString("en")} areas`;
  });

  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const number = (text) => parseFloat(text.replaceAll(",", "").replace("inf", "Infinity"));
    const order = heading.classList.contains("number")
      ? (a, b) => number(a) - number(b)
      : collator.compare;
    const keyed = rows.map((row) => [row.cells[column].textContent, row]);
    // Empty cells go last in both directions.
    keyed.sort(([a], [b]) => (a === "" || b === "" ? (a === "") - (b === "") : sign * order(a, b)));
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    body.replaceChildren();
    keyed.forEach(([, row]) => body.append(row));
  }));
}
