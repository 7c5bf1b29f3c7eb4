// Shows one scan at a time, and turns keys and buttons into ratings. Text is never parsed as markup.

const byId = (id) => document.getElementById(id);
const study = JSON.parse(byId("study").textContent);
const { scans } = study;
const ratings = new Ratings(study);
const isUnrated = (scan) => scan.result && !ratings.get(scan.name)[0];
const requests = new Map();
let place = 0;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function drawTile({ width, height, plane, image, contours, marks }) {
  const style = `flex: ${(100 * width) / height} 1 0`;
  return svg(
    "svg",
    { class: "tile", style, viewBox: `0 0 ${width} ${height}`, "font-size": height / 16, role: "img", "aria-label": `${plane} slice` },
    svg("image", { width, height, preserveAspectRatio: "none", href: image }),
    ...Object.entries(contours).map(([name, d]) => svg("path", { class: name, d })),
    svg("text", { x: "3%", y: "1.2em" }, marks[0]),
    svg("text", { x: "97%", y: "1.2em", "text-anchor": "end" }, marks[1]),
  );
}

function drawSide([side, rows]) {
  const strips = rows.map((row) => Object.assign(element("div", ...row.map(drawTile)), { className: "strip" }));
  const title = element("h4", `${side[0].toUpperCase()}${side.slice(1)} hippocampus`);
  return Object.assign(element("div", title, ...strips), { style: `--rows: ${rows.length}` });
}

// Resolves to a scan's pictures, or to nothing if they are gone or show another result.
function load(scan) {
  if (!scan?.pictures) return null;
  if (!requests.has(scan)) {
    const script = Object.assign(element("script"), { src: scan.pictures });
    const request = new Promise((resolve) => (script.onload = script.onerror = resolve)).then(() => {
      script.remove();
      return script.pictures?.result === scan.result ? script.pictures : null;
    });
    requests.set(scan, request);
    document.head.append(script);
  }
  return requests.get(scan);
}

async function showPictures(scan) {
  byId("pictures").replaceChildren(element("p", "Loading…"));
  byId("caption").textContent = "";
  const pictures = await load(scan);
  if (scan !== scans[place]) return;
  if (pictures) {
    byId("pictures").replaceChildren(...Object.entries(pictures.sides).map(drawSide));
    byId("caption").textContent = `${pictures.caption} The participant's left is on the left.`;
  } else {
    let why = "This scan has no result, so it has no pictures and cannot be accepted.";
    if (scan.result) why = "No pictures are stored for this result. Segment the scan again to make them.";
    if (scan.pictures) why = "The pictures are missing or outdated. Keep this page in its output folder, and run the group level again.";
    byId("pictures").replaceChildren(element("p", why));
  }
  const near = [scan, scans[place + 1], scans[nextUnrated()], scans[place - 1]];
  for (const other of requests.keys()) if (!near.includes(other)) requests.delete(other);
  near.forEach(load);
}

function badge(id, text, kind) {
  Object.assign(byId(id), { textContent: text, className: `badge ${kind}` });
}

function showScan() {
  const scan = scans[place];
  const open = byId("unblind").checked;
  const [judgement, comment] = ratings.get(scan.name);
  byId("name").textContent = scan.name;
  byId("place").textContent = `${place + 1} of ${scans.length}, worst first`;
  badge("quality", `checks: ${scan.verdict}`, scan.verdict);
  badge("rating", judgement ? `rated ${judgement}` : "unrated", { accept: "pass", exclude: "fail" }[judgement] ?? "unrated");
  byId("reasons").replaceChildren(...(open ? scan.unblind : scan).reasons.map((text) => element("li", text)));
  const report = Object.assign(element("a", "Full report"), { href: scan.unblind.report });
  byId("values").replaceChildren(...(open ? [[...scan.unblind.values, ""].join(" · "), report] : []));
  byId("misfiled").hidden = !scan.misfiled;
  byId("misfiled").textContent = scan.misfiled && `This scan seems to be filed wrongly: ${scan.misfiled}. Accepting it lets it into the statistics, so accept it only if it is filed rightly.`;
  if (document.activeElement !== byId("comment")) byId("comment").value = comment;
  document.querySelector("[data-key=a]").disabled = !scan.result;
}

function showProgress() {
  const total = scans.filter((scan) => scan.result).length;
  const rated = total - scans.filter(isUnrated).length;
  Object.assign(document.querySelector("progress"), { max: total || 1, value: rated });
  byId("progress").textContent = `${rated} of ${total} rated`;
  const { unsaved, unused } = ratings.pending();
  byId("unsaved").textContent = unsaved ? `${unsaved} unsaved` : unused ? `${unused} saved, not yet used` : "";
  if (unsaved) byId("where").hidden = true;
  byId("no-storage").hidden = ratings.isKept;
  const say = ([judgement, comment]) => (judgement || "unrated") + (comment && ` (${comment})`);
  const conflicts = ratings.conflicts().map(([name, { now }]) => `${name}: yours is ${say(now)}, and the table's is ${say(ratings.stored(name))}`);
  byId("conflicts").hidden = !conflicts.length;
  byId("conflicts").querySelector("ul").replaceChildren(...conflicts.map((text) => element("li", text)));
}

function show() {
  showScan();
  showProgress();
}

function go(to) {
  if (!scans[to]) return;
  byId("comment").blur();
  place = to;
  history.replaceState(scans[place].name, "");
  show();
  showPictures(scans[place]);
}

function nextUnrated() {
  const later = scans.findIndex((scan, index) => index > place && isUnrated(scan));
  return later < 0 ? scans.findIndex(isUnrated) : later;
}

function rate(change) {
  ratings.set(scans[place].name, change);
  show();
}

function save() {
  const href = URL.createObjectURL(new Blob([ratings.save()], { type: "text/tab-separated-values" }));
  Object.assign(element("a"), { href, download: {{ table|tojson }} }).click();
  byId("where").hidden = false;
  scrollTo(0, 0);
  show();
}

const actions = {
  a: () => scans[place].result && rate({ judgement: "accept" }),
  x: () => rate({ judgement: "exclude" }),
  u: () => rate({ judgement: "" }),
  c: () => byId("comment").focus(),
  n: () => go(nextUnrated()),
  o: () => byId("pictures").classList.toggle("bare"),
  z: () => byId("pictures").classList.toggle("zoomed"),
  s: save,
  ArrowLeft: () => go(place - 1),
  ArrowRight: () => go(place + 1),
};

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
  let action = actions[event.key] ?? actions[event.key.toLowerCase()];
  if (event.target === byId("comment")) {
    const leaves = event.key === "Escape" || (event.key === "Enter" && !event.shiftKey);
    action = leaves && (() => byId("comment").blur());
  }
  if (!action) return;
  event.preventDefault();
  action();
});
for (const button of document.querySelectorAll("[data-key]")) button.onclick = actions[button.dataset.key];
for (const [id, keepMine] of [["keep-mine", true], ["drop-mine", false]]) {
  byId(id).onclick = () => {
    ratings.resolve(keepMine);
    show();
  };
}
byId("comment").oninput = () => rate({ comment: byId("comment").value });
byId("unblind").onchange = show;
addEventListener("storage", () => {
  ratings.read();
  byId("comment").blur();
  show();
});
addEventListener("beforeunload", (event) => {
  if (!ratings.isKept && ratings.pending().unsaved) event.preventDefault();
});

const folder = new URL(".", location.href).pathname;
try {
  byId("folder").textContent = decodeURIComponent(folder);
} catch {
  byId("folder").textContent = folder; // its name is not UTF-8
}
const last = scans.findIndex((scan) => scan.name === history.state);
go(last < 0 ? Math.max(scans.findIndex(isUnrated), 0) : last);
