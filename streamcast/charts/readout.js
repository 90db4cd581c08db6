// Shows the values under the pointer, a finger or the arrow keys. Each plot carries its own words.
const readout = Object.assign(document.createElement("div"), { id: "readout", role: "status" });
const hairline = Object.assign(document.createElement("div"), { id: "hairline" });
const MARGIN_PX = 8;
let reading = null; // The plot that is being read, and where: a share of its width.

function textElement(name, text) {
  return Object.assign(document.createElement(name), { textContent: text });
}

function drawReadout(steps = 0) {
  const source = reading?.figure.isConnected && reading.figure.querySelector("script");
  if (!source) {
    readout.remove();
    hairline.remove();
    return;
  }
  const { shares, headings, marks } = JSON.parse(source.textContent);
  const distances = shares.map((share) => Math.abs(share - reading.share));
  const nearest = distances.indexOf(Math.min(...distances));
  const index = Math.max(0, Math.min(shares.length - 1, nearest + steps));
  reading.share = shares[index];

  readout.replaceChildren(textElement("b", headings[index]));
  for (const { label, key, words } of marks.filter((mark) => mark.words[index])) {
    const row = Object.assign(document.createElement("div"), { innerHTML: key });
    row.append(label, textElement("b", words[index]));
    readout.append(row);
  }
  document.body.append(hairline, readout);
  placeReadout(reading.figure.querySelector("svg").getBoundingClientRect(), shares[index]);
}

function placeReadout(box, share) {
  const x = box.left + share * box.width;
  const top = `${box.top + scrollY}px`;
  const beside = share < 0.5 ? x + MARGIN_PX : x - MARGIN_PX - readout.offsetWidth;
  const furthest = document.documentElement.clientWidth - readout.offsetWidth - MARGIN_PX;
  const left = Math.max(MARGIN_PX, Math.min(furthest, beside));
  Object.assign(hairline.style, { left: `${x + scrollX}px`, top, height: `${box.height}px` });
  Object.assign(readout.style, { left: `${left + scrollX}px`, top });
}

function readAtPointer(event) {
  const figure = event.target.closest?.(".plot > svg")?.parentElement;
  const box = figure?.querySelector("svg").getBoundingClientRect();
  reading = figure ? { figure, share: (event.clientX - box.left) / box.width } : null;
  drawReadout();
}

function readByKey(event) {
  const steps = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (steps && event.target.matches(".plot")) {
    if (reading?.figure !== event.target) reading = { figure: event.target, share: 0.5 };
    event.preventDefault();
  } else {
    reading = null;
  }
  drawReadout(steps);
}

addEventListener("pointermove", readAtPointer);
addEventListener("pointerdown", readAtPointer);
addEventListener("keydown", readByKey);
