// Names and comments are the user's, so they reach the page only as text nodes and attributes.

const byId = (id) => document.getElementById(id);
const steps = JSON.parse(byId("steps").textContent);
const last = steps.length - 1;

// A heap with more blocks shows only those around a change.
const MOST_BLOCKS = 48;
const CONTEXT = 6;
// One `merge` can change thousands of blocks.
const MOST_CHANGES = 40;
const LISTED_STEPS = 21;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

// The heap's state. Each step holds only its changes, which are applied or undone.

for (const step of steps) {
  step.added = step.added.map(([place, offset, size, header, kind, label, asked]) => (
    { place, offset, size, header, kind, label, asked }
  ));
}

const blocks = [];
let current = -1;

function apply(step) {
  step.undo = step.removed.map((place) => blocks[place]);
  for (const place of step.removed.toReversed()) blocks.splice(place, 1);
  for (const block of step.added) blocks.splice(block.place, 0, block);
}

function undo(step) {
  for (const block of step.added.toReversed()) blocks.splice(block.place, 1);
  step.removed.forEach((place, index) => blocks.splice(place, 0, step.undo[index]));
}

// The bar. It keeps one scale for all steps, and ends soon after the last byte that is ever used.

let heapEnd = 0;
let usedEnd = 0;
for (const block of steps.flatMap((step) => step.added)) {
  heapEnd = Math.max(heapEnd, block.offset + block.size);
  if (block.kind === "used") usedEnd = Math.max(usedEnd, block.offset + block.size);
}
const barEnd = Math.max(1, usedEnd > 0 ? Math.min(heapEnd, Math.ceil(usedEnd * 1.25)) : heapEnd);
const percent = (part, whole) => `${(100 * part) / whole}%`;

function barPiece(className, offset, end) {
  const piece = element("div", className);
  piece.style.left = percent(offset, barEnd);
  piece.style.width = percent(Math.min(end, barEnd) - offset, barEnd);
  return piece;
}

function barBlock(block, isChanged, pixelsPerByte) {
  const piece = barPiece(block.kind, block.offset, block.offset + block.size);
  const shown = Math.min(block.size, barEnd - block.offset);
  const header = element("i", "overhead");
  header.style.width = percent(block.header, shown);
  piece.append(header);
  if (shown * pixelsPerByte > 8 * block.label.length + 4) piece.append(element("span", "", block.label));
  piece.classList.toggle("changed", isChanged);
  piece.title = [block.label, ...details(block)].join("\n");
  return piece;
}

function drawBar(changed) {
  const pixelsPerByte = byId("bar").clientWidth / barEnd;
  const isVisible = (bytes) => bytes * pixelsPerByte >= 3;
  const pieces = [];
  // Neighbours too thin to see are drawn as one, which is the bluer the more of it is used.
  let run = null;
  const endRun = () => {
    if (!run) return;
    const piece = barPiece("mixed", run.offset, run.end);
    piece.style.background = `color-mix(in srgb, var(--used) ${percent(run.used, run.end - run.offset)}, var(--free))`;
    pieces.push(piece);
    run = null;
  };
  const marked = new Set(changed);
  for (const [place, block] of blocks.entries()) {
    if (block.offset >= barEnd) break;
    if (marked.has(place) || isVisible(block.size)) {
      endRun();
      pieces.push(barBlock(block, marked.has(place), pixelsPerByte));
      continue;
    }
    run ??= { offset: block.offset, used: 0 };
    run.end = block.offset + block.size;
    if (block.kind === "used") run.used += block.size;
    if (isVisible(run.end - run.offset)) endRun();
  }
  endRun();
  byId("bar").replaceChildren(...pieces);
  const isCut = barEnd < heapEnd;
  byId("extent").textContent = isCut ? `${barEnd}; the rest, up to ${heapEnd}, is not used by this script` : heapEnd;
}

// The blocks, each in a box of its own.

function details(block) {
  const lines = [`${block.size} at ${block.offset}`];
  if (block.header > 0) lines.push(`header ${block.header} + ${block.size - block.header}`);
  if (block.kind === "used") lines.push(`asked for ${block.asked}`, `pointer ${block.offset + block.header}`);
  return lines;
}

function box(className, title, lines) {
  return element("div", `block ${className}`, element("b", "", title), ...lines.map((line) => element("span", "", line)));
}

function drawBlocks(changed) {
  const isNearAChange = (place) => changed.some((other) => Math.abs(other - place) <= CONTEXT);
  const boxes = [];
  let hidden = 0;
  const endFold = () => {
    if (hidden > 0) boxes.push(box("folded", "…", [`${hidden} more`]));
    hidden = 0;
  };
  for (const [place, block] of blocks.entries()) {
    if (blocks.length > MOST_BLOCKS && !isNearAChange(place)) {
      hidden += 1;
      continue;
    }
    endFold();
    boxes.push(box(changed.includes(place) ? `${block.kind} changed` : block.kind, block.label, details(block)));
  }
  endFold();
  byId("blocks").replaceChildren(...(boxes.length > 0 ? boxes : ["The heap has no blocks."]));
}

// The buddy tree. Its leaves are the blocks, and a split node stands over its two halves.

const LEVEL_HEIGHT = 40;
const GAP = 8;

// The place of the first block that starts at `offset` or later.
function firstFrom(offset) {
  let low = 0;
  let high = blocks.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (blocks[middle].offset < offset) low = middle + 1;
    else high = middle;
  }
  return low;
}

function treeNode(offset, size, changed) {
  const first = firstFrom(offset);
  const end = firstFrom(offset + size);
  if (first === end) return null;
  const hasAChange = changed.some((place) => first <= place && place < end);
  const block = blocks[first];
  const where = `${size} at ${offset}`;
  if (block.size === size) {
    const leaf = box(hasAChange ? `${block.kind} changed` : block.kind, block.label, [where]);
    leaf.title = [block.label, ...details(block)].join("\n");
    return { box: leaf, halves: [] };
  }
  if (blocks.length > MOST_BLOCKS && !hasAChange) return { box: box("folded", `${end - first} blocks`, [where]), halves: [] };
  const halves = [treeNode(offset, size / 2, changed), treeNode(offset + size / 2, size / 2, changed)];
  return { box: element("div", "block split", where), halves: halves.filter(Boolean) };
}

function drawTree(changed) {
  const tree = byId("tree");
  const [svg, layer] = tree.children;
  let rootSize = 1;
  while (rootSize < heapEnd) rootSize *= 2;
  const root = treeNode(0, rootSize, changed);
  const nodesOf = (node) => [node, ...node.halves.flatMap(nodesOf)];
  const nodes = nodesOf(root);
  layer.replaceChildren(...nodes.map((node) => node.box));
  for (const node of nodes) node.width = node.box.offsetWidth;

  // Each node goes as far left as its level allows. Its halves move with it, so that it stays between them.
  const levelEnds = [];
  const claim = (node) => {
    levelEnds[node.depth] = Math.max(levelEnds[node.depth] ?? 0, node.x + node.width / 2 + GAP);
  };
  const position = (node, depth) => {
    for (const half of node.halves) position(half, depth + 1);
    const leftmost = (levelEnds[depth] ?? 0) + node.width / 2;
    node.depth = depth;
    node.x = node.halves.length > 0 ? (node.halves[0].x + node.halves.at(-1).x) / 2 : leftmost;
    const shift = Math.max(0, leftmost - node.x);
    for (const moved of nodesOf(node)) {
      moved.x += shift;
      claim(moved);
    }
  };
  position(root, 0);

  let edges = "";
  for (const node of nodes) {
    const top = node.depth * LEVEL_HEIGHT;
    node.box.style.left = `${node.x}px`;
    node.box.style.top = `${top}px`;
    for (const half of node.halves) edges += `M${node.x} ${top + 18}L${half.x} ${top + LEVEL_HEIGHT}`;
  }
  svg.firstChild.setAttribute("d", edges);
  svg.setAttribute("width", Math.max(...levelEnds));
  svg.setAttribute("height", levelEnds.length * LEVEL_HEIGHT);

  const focus = layer.querySelector(".used.changed") ?? layer.querySelector(".changed");
  if (focus) tree.scrollTo(focus.offsetLeft - tree.clientWidth / 2, focus.offsetTop - tree.clientHeight / 2);
}

// The words and the controls.

// Sentences quote a name in backticks. Splitting leaves the names at the odd places.
function withCode(text) {
  const parts = text.split(/(?<=^|\s)`(\S+)`/);
  return parts.map((part, place) => (place % 2 === 1 ? element("code", "", part) : part));
}

function drawListing() {
  const first = Math.max(0, Math.min(current - (LISTED_STEPS >> 1), steps.length - LISTED_STEPS));
  const items = steps.slice(first, first + LISTED_STEPS).map((step, index) => {
    const number = first + index;
    const text = `${`${number}.`.padStart(String(last).length + 1)} ${step.operation}`;
    const button = element("button", step.failed ? "bad" : "", text);
    if (number === current) button.setAttribute("aria-current", "step");
    button.addEventListener("click", () => go(number));
    return element("li", "", button);
  });
  const hadFocus = byId("listing").contains(document.activeElement);
  byId("listing").replaceChildren(...items);
  if (hadFocus) byId("listing").querySelector("[aria-current]").focus({ preventScroll: true });
}

function draw() {
  const step = steps[current];
  byId("operation").textContent = step.operation;
  byId("result").textContent = step.result ? ` → ${step.result}` : "";
  byId("result").className = step.failed ? "bad" : "";
  byId("comments").textContent = step.comments.map((comment) => `# ${comment}`).join("\n");
  byId("sentences").replaceChildren(...withCode(step.sentences.join("\n")));
  byId("sums").textContent = step.totals;
  byId("textbook").textContent = step.textbook.join("\n");
  byId("textbook").hidden = step.textbook.length === 0;
  byId("position").textContent = `${current} of ${last}`;
  byId("slider").value = current;
  byId("back").disabled = current === 0;
  byId("forward").disabled = current === last;

  const changed = current === 0 ? [] : step.added.slice(0, MOST_CHANGES).map((block) => block.place);
  drawBar(changed);
  if (byId("tree")) drawTree(changed);
  else drawBlocks(changed);
  drawListing();
}

function go(wanted) {
  const target = Math.max(0, Math.min(wanted, last));
  while (current < target) apply(steps[++current]);
  while (current > target) undo(steps[current--]);
  draw();
}

// An address that ends in #12 opens at step 12.
const goToAddress = () => go(parseInt(location.hash.slice(1)) || 0);

for (const legend of document.querySelectorAll(".legend")) legend.replaceChildren(...withCode(legend.textContent));
byId("slider").max = last;
byId("slider").addEventListener("input", (event) => go(Number(event.target.value)));
byId("back").addEventListener("click", () => go(current - 1));
byId("forward").addEventListener("click", () => go(current + 1));
addEventListener("keydown", (event) => {
  const target = { ArrowLeft: current - 1, ArrowRight: current + 1, Home: 0, End: last }[event.key];
  if (target === undefined || event.altKey || event.ctrlKey || event.metaKey) return;
  // Otherwise a slider with the focus would take a second step.
  event.preventDefault();
  go(target);
});
addEventListener("resize", draw);
addEventListener("hashchange", goToAddress);
goToAddress();
