// The report's table, and its `show` commands. Only one page of rows is in the document, which keeps it quick.
const data = JSON.parse(document.getElementById("data").textContent);

// Every string from the corpus enters the table here, as text.
function add(parent, tag, className = "", textContent = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent }));
}

// The corpus is wherever the report lies, so the commands stay right when the folder moves.
const reportFolder = (() => {
  try {
    return location.protocol === "file:" && !location.host ? decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "") : "";
  } catch {
    return "";  // The path is not UTF-8.
  }
})();
const isWindows = /^\/[A-Za-z]:/.test(reportFolder);

function shellWord(text) {
  if (/^[\w@+=:./-]+$/.test(text)) return text;
  if (isWindows) return /[$`"]/.test(text) ? `'${text.replaceAll("'", "''")}'` : `"${text}"`;
  return text.includes("'") && !/[$`"\\!]/.test(text) ? `"${text}"` : `'${text.replaceAll("'", "'\\''")}'`;
}

function addCommand(parent, option, value) {
  const corpus = shellWord(reportFolder.slice(isWindows ? 1 : 0) || ".");
  const command = `piano-corpus show ${corpus} --${option}${value.startsWith("-") ? "=" : " "}${shellWord(value)}`;
  const button = add(parent, "button", "", "Copy");
  const code = add(parent, "code", "", command);
  button.setAttribute("aria-label", `Copy the show command for ${value}`);
  button.onblur = () => (button.textContent = "Copy");
  button.onclick = async () => {
    getSelection().selectAllChildren(code);
    try {
      await navigator.clipboard.writeText(command);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected";
    }
  };
}

for (const box of document.querySelectorAll(".command")) addCommand(box, ...Object.entries(box.dataset)[0]);

(() => {
  const PAGE = 100;
  const score = (value) => value.toFixed(2);
  const rows = data.rows.map((cells) => {
    const row = Object.fromEntries(data.columns.map((name, index) => [name, cells[index]]));
    row.flags ??= [];
    const outcome = `${row.status}: ${row.reason}${row.detail ? `: ${row.detail}` : ""}`;
    row.remarks = row.status === "done" ? row.flags.join(", ") : outcome;
    row.words = [row.id, row.title, row.composer, row.performer, row.split, row.status, row.remarks, row.duplicate_of].join(" ").toLowerCase();
    return row;
  });
  const [search, shown, previous, next, table] = ["search", "shown", "previous", "next", "recordings"].map((id) => document.getElementById(id));
  const collator = new Intl.Collator(undefined, { numeric: true });
  let page = 0;

  function addSearchLink(parent, id) {
    Object.assign(add(parent, "a", "", id), { href: "#table" }).dataset.search = `id:${id}`;
  }

  function fillRemarks(cell, row) {
    if (row.status !== "done") cell.append(row.remarks);
    row.flags.forEach((flag, index) => {
      cell.append(index ? ", " : "");
      add(cell, "span", "", flag).title = data.flags[flag] ?? "";
      if (flag !== "duplicate") return;
      cell.append(" of ");
      addSearchLink(cell, row.duplicate_of);
    });
  }

  function fillEstimate(cell, row) {
    const isInvalid = row.flags.includes("not_solo_piano");
    cell.textContent = isInvalid ? "n/a" : row.estimated_f1 === null ? "" : score(row.estimated_f1);
    if (isInvalid) cell.title = "Not estimated: not solo piano";
  }

  const columns = [
    { key: "id", title: "Id", style: "id" },
    { key: "composer", title: "Composer", style: "person" },
    { key: "title", title: "Title", style: "piece-name" },
    { key: "performer", title: "Performer", style: "person", hasLabel: true },
    { key: "split", title: "Split", style: "whole", hasLabel: true },
    { key: "duration_s", title: "Length", format: clock },
    { key: "note_count", title: "Notes", format: (value) => value.toLocaleString("en") },
    { key: "estimated_f1", title: "Est. F1", format: score, fill: fillEstimate },
    { key: "agreement_f1", title: "Agreement", format: score },
    { key: "piano_solo_score", title: "Solo", format: score },
    { key: "remarks", title: "Flags or reason", style: "remarks", fill: fillRemarks },
  ].filter(({ key }) => rows.some((row) => row[key] !== null && row[key] !== ""));

  // `id:X` finds a row and its duplicates, and `flag:X` the rows with a flag. Other words may be anywhere in a row.
  function matcher(query) {
    if (query.startsWith("id:")) return (row) => [row.id, row.duplicate_of].includes(query.slice(3));
    const words = query.toLowerCase().split(/\s+/);
    return (row) => words.every((word) => (word.startsWith("flag:") ? row.flags.includes(word.slice(5)) : row.words.includes(word)));
  }

  function addRow(row) {
    const line = add(table.tBodies[0], "tr", row.status === "failed" ? "failed" : "");
    for (const { key, title, style, format, fill, hasLabel } of columns) {
      const cell = add(line, "td", style ?? "number");
      if (format || hasLabel) cell.dataset.label = title;
      if (fill) fill(cell, row);
      else if (row[key] !== null) cell.textContent = (format ?? String)(row[key]);
    }
    const cell = add(line, "td", "actions");
    const midi = row.midi_path?.split("/").map(encodeURIComponent).join("/");
    for (const [text, href] of [["MIDI", midi], ["source", /^(https?|file):/.test(row.source) && row.source]]) {
      if (href) Object.assign(add(cell, "a", "", text), { href });
    }
    addCommand(add(cell, "div", "command"), "id", row.id);
  }

  function draw(toPage) {
    page = toPage;
    const found = rows.filter(matcher(search.value));
    const visible = found.slice(page * PAGE, (page + 1) * PAGE);
    table.tBodies[0].replaceChildren();
    visible.forEach(addRow);
    table.parentElement.scrollTop = 0;
    shown.textContent = found.length ? `${page * PAGE + 1} to ${page * PAGE + visible.length} of ${found.length}` : "No match";
    previous.disabled = page === 0;
    next.disabled = (page + 1) * PAGE >= found.length;
  }

  for (const { key, title, format } of columns) {
    const heading = add(table.tHead.rows[0], "th", format ? "number" : "");
    add(heading, "button", "", title).onclick = () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const compare = format ? (a, b) => a - b : collator.compare;
      rows.sort((a, b) => (a[key] === null) - (b[key] === null) || sign * compare(a[key], b[key]));
      draw(0);
    };
  }
  const widths = { person: "minmax(min-content, 2fr)", whole: "auto", undefined: "auto" };
  table.style.setProperty("--columns", columns.map(({ style }) => widths[style] ?? "minmax(120px, 3fr)").join(" "));
  search.oninput = () => draw(0);
  previous.onclick = () => draw(page - 1);
  next.onclick = () => draw(page + 1);
  document.addEventListener("click", (event) => {
    const query = event.target.closest("[data-search]")?.dataset.search;
    if (query === undefined) return;
    search.value = query;
    setTimeout(() => draw(0));  // After the link is followed, since drawing removes it.
  });
  draw(0);
})();
