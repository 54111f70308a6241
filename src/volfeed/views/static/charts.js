// One chart in its card. It keeps the viewer's zoom and camera through every update.
"use strict";

const HOLD_MILLISECONDS = 2500; // after the pointer last moved, so that a label can be read

class Panel {
  constructor(chart) {
    this.title = element("strong");
    this.note = element("span");
    this.plot = element("div", "plot");
    this.plot.id = `chart-${chart.id}`;
    this.plot.tabIndex = 0;
    this.plot.setAttribute("role", "group");
    const caption = element("figcaption", "", this.title, this.note);
    this.card = element("figure", `card ${chart.size}`, caption, this.plot);
    this.chosen = {}; // ranges and camera, by the layout's key
    this.touchedAt = -Infinity;
    for (const kind of ["pointerdown", "pointermove", "wheel"]) {
      this.plot.addEventListener(kind, () => (this.touchedAt = performance.now()), true);
    }
    this.plot.addEventListener("pointerleave", () => (this.touchedAt = -Infinity));
    this.plot.addEventListener("keydown", (event) => this.steer(event));
  }

  // `subject` names what is drawn. A zoom belongs to it, and goes when it changes.
  update(chart, subject, models) {
    const changed = subject !== this.subject || models !== this.models;
    if (subject !== this.subject && !chart.figure.layout.scene) this.chosen = {};
    Object.assign(this, { chart, subject, models });
    clearTimeout(this.timer);
    const wait = this.touchedAt + HOLD_MILLISECONDS - performance.now();
    if (changed || (wait <= 0 && !Panel.dragging)) return this.draw();
    this.timer = setTimeout(() => this.update(chart, subject, models), Math.max(wait, 300));
  }

  async draw() {
    const { data, layout } = structuredClone(this.chart.figure);
    setText(this.title, this.chart.title);
    setText(this.note, this.chart.note);
    this.plot.setAttribute("aria-label", `${this.chart.title}. ${this.chart.note}`);
    const shown = data.filter((trace) => !trace.meta || this.models.includes(trace.meta.model));
    dress(layout, this.plot.clientWidth < 500);
    layout.uirevision = this.subject;
    for (const [key, value] of Object.entries(structuredClone(this.chosen))) {
      if (key === "camera") layout.scene.camera = value;
      else Object.assign(layout[key], value);
    }
    const first = !this.plot.layout;
    const config = { responsive: true, displayModeBar: false, doubleClick: false, showTips: false };
    await Plotly.react(this.plot, shown, layout, config);
    if (!first || !this.plot.on) return;
    this.plot.on("plotly_relayout", (change) => this.remember(change));
    this.plot.on("plotly_doubleclick", () => this.reset());
  }

  remember(change) {
    if (change["scene.camera"]) this.chosen.camera = change["scene.camera"];
    for (const axis of ["xaxis", "yaxis"]) {
      if (Object.keys(change).some((key) => key.startsWith(`${axis}.range`))) {
        this.chosen[axis] = { range: [...this.plot.layout[axis].range], autorange: false };
      }
    }
  }

  reset() {
    this.chosen = {};
    Plotly.purge(this.plot);
    this.draw();
  }

  steer(event) {
    const moves = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
    const scale = { "+": 0.8, "=": 0.8, "-": 1.25 }[event.key] ?? 1;
    const [across, up] = moves[event.key] ?? [0, 0];
    const meant = across || up || scale !== 1 || event.key === "0";
    if (!meant || event.ctrlKey || event.metaKey || event.altKey || !this.plot.layout) return;
    event.preventDefault();
    if (event.key === "0") return this.reset();
    if (this.plot.layout.scene) {
      const { x, y, z } = this.plot.layout.scene.camera.eye;
      const [cos, sin] = [Math.cos(0.2 * across), Math.sin(0.2 * across)];
      const eye = { x: (x * cos - y * sin) * scale, y: (x * sin + y * cos) * scale };
      return Plotly.relayout(this.plot, {
        "scene.camera": { ...this.plot.layout.scene.camera, eye: { ...eye, z: z * scale + 0.2 * up } },
      });
    }
    const moved = (axis, step) => {
      const { range, type } = this.plot.layout[axis];
      const read = (end) => (type === "date" ? Date.parse(`${end.replace(" ", "T")}Z`) : end);
      const write = (end) => (type === "date" ? new Date(end).toISOString().slice(0, -1) : end);
      const [low, high] = range.map(read);
      const middle = (low + high) / 2 + 0.1 * step * (high - low);
      return [-0.5, 0.5].map((side) => write(middle + side * scale * (high - low)));
    };
    const ranges = { "xaxis.range": moved("xaxis", across), "yaxis.range": moved("yaxis", up) };
    return Plotly.relayout(this.plot, ranges);
  }

  remove() {
    clearTimeout(this.timer);
    Plotly.purge(this.plot);
    this.card.remove();
  }
}

addEventListener("pointerdown", (event) => (Panel.dragging = !!event.target.closest?.(".plot")), true);
for (const kind of ["pointerup", "pointercancel", "blur"]) {
  addEventListener(kind, () => (Panel.dragging = false));
}

// The page's theme, on a layout that has no colours of its own.
function dress(layout, narrow) {
  const style = getComputedStyle(document.body);
  const [card, ink, faint, rule] = ["--card", "--ink", "--faint", "--rule"].map((name) =>
    style.getPropertyValue(name).trim(),
  );
  Object.assign(layout, {
    paper_bgcolor: card,
    plot_bgcolor: card,
    font: { family: style.fontFamily, size: narrow ? 10 : 11.5, color: faint },
    hoverlabel: { bgcolor: card, bordercolor: faint, font: { color: ink }, align: "left" },
    margin: layout.scene ? { l: 0, r: 0, t: 0, b: 0 } : { l: 46, r: 14, t: 12, b: 30 },
  });
  if (layout.scene && narrow) {
    for (const side of "xyz") layout.scene.camera.eye[side] *= 1.3;
  }
  // A finger on a chart should scroll the page.
  if (!layout.scene && matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
  for (const name of ["xaxis", "yaxis", "zaxis"]) {
    const axis = (layout.scene ?? layout)[name];
    if (!axis) continue;
    Object.assign(axis, { gridcolor: rule, linecolor: rule, automargin: true, showspikes: false });
    Object.assign(axis.title, { standoff: 6, font: { size: layout.font.size } });
  }
}
