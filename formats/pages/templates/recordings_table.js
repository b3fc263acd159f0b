// Only one page of rows is ever in the document, which keeps a large corpus quick.
(() => {
  const PAGE = 100;
  const score = (value) => value.toFixed(2);
  const records = data.rows.map((cells) => {
    const row = Object.fromEntries(data.columns.map((name, index) => [name, cells[index]]));
    row.remarks = row.status === "done" ? row.flags.join(", ") : `${row.reason}: ${row.detail}`;
    row.words = [row.id, row.title, row.composer, row.status, row.remarks].join(" ").toLowerCase();
    return row;
  });
  const columns = [
    ["id", "Id"], ["composer", "Composer"], ["title", "Title"], ["status", "Status"],
    ["duration_s", "Length", clock], ["note_count", "Notes", (value) => value.toLocaleString("en")],
    ["estimated_f1", "Est. F1", score], ["agreement_f1", "Agreement", score],
    ["piano_solo_score", "Solo piano", score], ["remarks", "Flags or reason"],
  ].filter(([key]) => records.some((row) => row[key] !== null && row[key] !== ""));
  const [search, shown, previous, next] = ["search", "shown", "previous", "next"].map((id) => document.getElementById(id));
  const table = document.getElementById("recordings");
  const collator = new Intl.Collator(undefined, { numeric: true });
  let page = 0;

  function draw(toPage) {
    page = toPage;
    const words = search.value.toLowerCase().split(/\s+/);
    const found = records.filter((row) => words.every((word) => row.words.includes(word)));
    const rows = found.slice(page * PAGE, (page + 1) * PAGE);
    table.tBodies[0].replaceChildren();
    for (const row of rows) {
      const line = add(table.tBodies[0], "tr", row.status === "failed" ? "failed" : "");
      for (const [key, , format] of columns) {
        add(line, "td", format ? "number" : key === "status" ? "whole" : "", row[key] === null ? "" : (format ?? String)(row[key]));
      }
      addLinks(add(line, "td", "whole"), row.midi_path, row.source);
    }
    shown.textContent = found.length ? `${page * PAGE + 1} to ${page * PAGE + rows.length} of ${found.length}` : "No match";
    previous.disabled = page === 0;
    next.disabled = (page + 1) * PAGE >= found.length;
  }

  for (const [key, title, format] of columns) {
    const heading = add(table.tHead.rows[0], "th", format ? "number" : "");
    add(heading, "button", "", title).onclick = () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const compare = format ? (a, b) => a - b : collator.compare;
      records.sort((a, b) => (a[key] === null) - (b[key] === null) || sign * compare(a[key], b[key]));
      draw(0);
    };
  }
  add(table.tHead.rows[0], "th", "", "Links");
  search.oninput = () => draw(0);
  previous.onclick = () => draw(page - 1);
  next.onclick = () => draw(page + 1);
  draw(0);
})();
