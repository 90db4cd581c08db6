// <u-chart data-chart="..."> draws what chart.py describes. It can be read with a pointer, a finger
// or the arrow keys, and zoomed by dragging or with + and -.
(() => {
  const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
  const LEAD_TICKS = [MINUTE, 600, 1800, ...[1, 2, 3, 6, 12, 24, 48, 96].map((hours) => hours * HOUR)];
  const FONT = "12px system-ui, sans-serif";

  function element(tag, className, ...children) {
    const made = Object.assign(document.createElement(tag), { className });
    made.append(...children);
    return made;
  }

  // The index of the first of the sorted values that is above x.
  function above(values, x) {
    let [low, high] = [0, values.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (values[middle] > x) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  function leadName(seconds) {
    if (seconds > 2 * DAY && seconds % DAY === 0) return `${seconds / DAY} d`;
    return seconds % HOUR && seconds < 2 * HOUR ? `${Math.round(seconds / MINUTE)} min` : `${+(seconds / HOUR).toFixed(2)} h`;
  }

  function clock(timeZone) {
    const writer = (options) => {
      const format = new Intl.DateTimeFormat("en-GB", { timeZone, ...options });
      return (seconds) => format.format(seconds * 1000);
    };
    const zoned = writer({ timeZoneName: "shortOffset" });
    return {
      time: writer({ hour: "2-digit", minute: "2-digit" }),
      offset: (seconds) => zoned(seconds).replace(/.*GMT/, "UTC"),
      day: writer({ day: "numeric", month: "short" }),
      month: writer({ month: "short", year: "numeric" }),
      date: writer({ weekday: "short", day: "numeric", month: "short", year: "numeric" }),
    };
  }

  // A line or a band. Its values stand at points, or hold for the intervals that end there.
  class Series {
    constructor(data) {
      Object.assign(this, data);
      this.isBand = this.columns.length === 2;
      this.isStairs = this.widths.some(Boolean);
      this.starts = this.x.map((x, i) => x - (this.widths[i] ?? this.widths[0]));
    }

    corners() {
      if (!this.isStairs) return this.x;
      return this.x.flatMap((end, i) => [this.starts[i], end - 0.01, end]);
    }

    indexAt(x) {
      const i = above(this.x, x);
      if (this.isStairs) return this.starts[i] <= x ? i : -1;
      return x < this.x[0] || x > this.x.at(-1) ? -1 : i - (this.x[i] - x < x - this.x[i - 1] ? 0 : 1);
    }

    heightAt(column, x) {
      if (this.isStairs) return column[this.indexAt(x)] ?? null;
      const i = above(this.x, x) - 1;
      if (this.x[i] === x) return column[i];
      if (column[i] == null || column[i + 1] == null) return null;
      return column[i] + ((column[i + 1] - column[i]) * (x - this.x[i])) / (this.x[i + 1] - this.x[i]);
    }
  }

  class ChartElement extends HTMLElement {
    static observedAttributes = ["data-chart"];
    hiddenLabels = new Set();
    zoom = null;
    pointedAt = null;

    connectedCallback() {
      this.legend = element("div", "legend");
      this.area = element("div", "area");
      this.readout = element("div", "readout");
      this.readout.hidden = true;
      this.area.tabIndex = 0;
      this.area.role = "img";
      this.area.ariaLabel = `${this.ariaLabel}. The arrow keys read values; + and - zoom.`;
      this.replaceChildren(this.legend, this.area, this.readout);
      this.area.onkeydown = (event) => this.onKey(event);
      this.area.onblur = () => this.point(null);
      this.area.ondblclick = () => this.zoomTo(null);
      this.area.onpointerdown = this.area.onpointermove = (event) => this.onPointer(event);
      this.area.onpointerleave = (event) => event.pointerType === "mouse" && this.point(null);
      // This also draws it for the first time, once it can be seen.
      this.resizes = new ResizeObserver(() => this.draw());
      this.resizes.observe(this.area);
    }

    disconnectedCallback() {
      this.resizes.disconnect();
      this.plot?.destroy();
      this.plot = null;
    }

    attributeChangedCallback() {
      if (this.plot) this.draw();
    }

    draw() {
      if (!this.area.clientWidth || this.plot?.select.width) return;
      const chart = (this.chart = JSON.parse(this.dataset.chart));
      const all = chart.series.map((data) => new Series(data));
      this.clock = chart.x.kind === "time" ? clock(chart.x.unit) : null;
      this.drawLegend(all);
      this.series = all.filter((series) => !this.hiddenLabels.has(series.label));
      const sorted = (values) => [...new Set(values)].sort((a, b) => a - b);
      const xs = sorted([...chart.x.span, ...this.series.flatMap((series) => series.corners())]);
      this.stops = sorted(this.series.flatMap((s) => s.x.map((end, i) => (s.starts[i] + end) / 2)));
      const [first, last] = this.clock && chart.x.span.length ? chart.x.span : [xs[0] ?? 0, xs.at(-1) ?? 0];
      this.whole = first < last ? [first, last] : [first - HOUR, first + HOUR];
      const [data, series, bands] = [[xs], [{}], []];
      for (const one of this.series) {
        const look = this.look(one);
        data.push(...one.columns.map((column) => xs.map((x) => one.heightAt(column, x))));
        series.push(...one.columns.map(() => ({ ...look, points: { show: false } })));
        if (one.isBand) bands.push({ series: [series.length - 1, series.length - 2], fill: look.tint });
      }
      // uPlot draws its axes only once a series has values.
      data.push(xs.map(() => 0));
      series.push({ paths: () => null, points: { show: false } });
      this.plot?.destroy();
      this.plot = new uPlot({ ...this.options(), series, bands }, data, this.area);
      queueMicrotask(() => this.point(this.pointedAt));
    }

    options() {
      const style = getComputedStyle(this);
      const [stroke, rule] = ["--faint", "--rule"].map((name) => style.getPropertyValue(name));
      const axis = { stroke, font: FONT, ticks: { show: false }, grid: { stroke: rule, width: 1 } };
      const { x, y } = this.chart;
      const xLabel = x.kind === "lead" ? "lead" : x.unit;
      const scaled = this.series.filter((series) => !series.style.includes("unscaled"));
      const heights = [...y.span, ...scaled.flatMap((s) => s.columns.flat())].filter((v) => v != null);
      const [low, high] = [Math.min, Math.max].map((pick) => heights.reduce((a, b) => pick(a, b), heights[0] ?? 0));
      const margin = (high - low || 1) * 0.04;
      return {
        width: this.area.clientWidth,
        height: this.area.clientHeight,
        padding: [8, 20, 0, 0],
        legend: { show: false },
        tzDate: this.clock && ((seconds) => uPlot.tzDate(new Date(seconds * 1000), x.unit)),
        cursor: { x: false, y: false, points: { show: false }, drag: { x: true, setScale: false, dist: 8 }, bind: { dblclick: () => null } },
        scales: {
          x: { time: Boolean(this.clock), range: () => this.zoom ?? this.whole },
          y: { range: () => [low < -margin ? low - margin : low, high + margin] },
        },
        axes: [
          { ...axis, ...this.xTicks(), size: 24, space: 64, label: this.closest(".strip") ? null : xLabel, labelFont: FONT, labelSize: 16 },
          { ...axis, space: 26, size: 20 + 7 * Math.max(3, Math.round(Math.max(high, -low)).toLocaleString("en").length), values: (_, ticks) => ticks.map((tick) => tick.toLocaleString("en")) },
        ],
        hooks: {
          drawAxes: [(plot) => this.drawShades(plot)],
          draw: [(plot) => this.drawDots(plot), (plot) => this.drawShadeLabels(plot)],
          setSelect: [(plot) => this.onSelect(plot)],
        },
      };
    }

    xTicks() {
      if (this.chart.x.kind === "lead") return { incrs: LEAD_TICKS, values: (_, ticks) => ticks.map(leadName) };
      if (!this.clock) return {};
      const { time, day, month } = this.clock;
      const name = (at, gap) => (gap >= 28 * DAY ? month(at) : gap >= DAY || time(at) === "00:00" ? day(at) : time(at));
      return { values: (_, ticks, axis, space, gap) => ticks.map((at) => name(at, gap)) };
    }

    drawLegend(series) {
      const focused = [...this.legend.children].indexOf(document.activeElement);
      const buttons = series.toReversed().filter(({ label }) => label).map((one) => {
        const button = element("button", "", this.key(one), one.label);
        button.ariaPressed = !this.hiddenLabels.has(one.label);
        button.onclick = () => {
          if (!this.hiddenLabels.delete(one.label)) this.hiddenLabels.add(one.label);
          this.draw();
        };
        return button;
      });
      if (this.zoom) buttons.push(Object.assign(element("button", "unzoom", "Show all"), { onclick: () => this.zoomTo(null) }));
      this.legend.replaceChildren(...buttons);
      buttons[focused]?.focus({ preventScroll: true });
    }

    key({ style, isBand }) {
      return element("i", `${isBand ? "band" : "line"} ${style}`);
    }

    // The stylesheet says how a mark looks.
    look(mark) {
      const key = this.appendChild(this.key(mark));
      const style = getComputedStyle(key);
      const [width, dash, opacity] = ["--width", "--dash", "--opacity"].map((name) => +style.getPropertyValue(name));
      const [stroke, tint] = [style.color, style.color.replace(")", `, ${opacity})`)];
      key.remove();
      const dashes = dash ? [dash, dash].map((length) => length * devicePixelRatio) : [];
      return { stroke: mark.isBand ? "transparent" : stroke, tint, width, dash: dashes, pxAlign: 0 };
    }

    onCanvas(plot, paint) {
      const { ctx, bbox } = plot;
      ctx.save();
      ctx.beginPath();
      ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
      ctx.clip();
      paint(ctx, (x) => plot.valToPos(x, "x", true), (y) => plot.valToPos(y, "y", true));
      ctx.restore();
    }

    drawShades(plot) {
      this.onCanvas(plot, (ctx, left) => {
        for (const shade of this.chart.shades) {
          const [look, width] = [this.look(shade), left(shade.end) - left(shade.start)];
          ctx.fillStyle = width ? look.tint : look.stroke;
          ctx.fillRect(left(shade.start), plot.bbox.top, width || devicePixelRatio, plot.bbox.height);
        }
      });
    }

    // Over the lines, and with a rim, so that no line strikes them out.
    drawShadeLabels(plot) {
      const [pixel, strokeStyle] = [devicePixelRatio, getComputedStyle(this).getPropertyValue("--card")];
      this.onCanvas(plot, (ctx, left) => {
        Object.assign(ctx, { font: `${11 * pixel}px system-ui, sans-serif`, textAlign: "left", textBaseline: "top" });
        Object.assign(ctx, { strokeStyle, lineWidth: 3 * pixel, lineJoin: "round" }).setLineDash([]);
        for (const shade of this.chart.shades) {
          const place = [left(shade.start) + 4 * pixel, plot.bbox.top + (shade.end > shade.start ? 16 : 2) * pixel];
          ctx.fillStyle = this.look(shade).stroke;
          ctx.strokeText(shade.label, ...place);
          ctx.fillText(shade.label, ...place);
        }
      });
    }

    // A short line gets dots, and so does a lone value, which would not be seen otherwise.
    drawDots(plot) {
      this.onCanvas(plot, (ctx, left, top) => {
        for (const line of this.series.filter((s) => !s.isBand && !s.isStairs && !s.style.includes("guide"))) {
          ctx.fillStyle = this.look(line).stroke;
          line.columns[0].forEach((y, i, ys) => {
            if (y == null || (ys.length > 12 && (ys[i - 1] ?? ys[i + 1]) != null)) return;
            ctx.beginPath();
            ctx.arc(left(line.x[i]), top(y), 3 * devicePixelRatio, 0, 2 * Math.PI);
            ctx.fill();
          });
        }
      });
    }

    // A page may cancel the event, and load the period in more detail itself.
    zoomTo(span) {
      const event = new CustomEvent("zoom", { detail: span, bubbles: true, cancelable: true });
      const isOurs = this.dispatchEvent(event);
      const [from, to] = span ?? this.whole;
      const within = [Math.max(from, this.whole[0]), Math.min(to, this.whole[1])];
      this.zoom = isOurs && within[1] - within[0] < this.whole[1] - this.whole[0] ? within : null;
      this.draw();
    }

    onSelect(plot) {
      const { left, width } = plot.select;
      if (!width) return;
      const span = [left, left + width].map((position) => plot.posToVal(position, "x"));
      plot.setSelect({ width: 0, height: 0 }, false);
      setTimeout(() => this.zoomTo(span));
    }

    onPointer({ clientX }) {
      if (!this.plot) return;
      this.readout.ariaLive = "off";
      this.point(this.plot.posToVal(clientX - this.plot.over.getBoundingClientRect().left, "x"));
    }

    onKey(event) {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      const { min, max } = this.plot.scales.x;
      const stops = this.stops.filter((x) => min <= x && x <= max);
      const [at, stride] = [this.pointedAt ?? (min + max) / 2, event.shiftKey ? 10 : 1];
      const go = (index) => this.point(stops[Math.max(0, Math.min(index, stops.length - 1))] ?? null);
      const scale = (by) => this.zoomTo([at - (at - min) * by, at + (max - at) * by]);
      const action = {
        ArrowRight: () => go(above(stops, at) - 1 + stride),
        ArrowLeft: () => go(above(stops, at - 1e-3) - stride),
        Home: () => go(0),
        End: () => go(Infinity),
        "+": () => scale(0.5),
        "=": () => scale(0.5),
        "-": () => scale(2),
        0: () => this.zoomTo(null),
        Escape: () => this.point(null),
      }[event.key];
      if (!action) return;
      event.preventDefault();
      this.readout.ariaLive = "polite";
      action();
    }

    point(x) {
      const { min, max } = this.plot?.scales.x ?? {};
      const found = (x != null && min <= x && x <= max ? this.series : [])
        .toReversed()
        .filter((series) => !series.style.includes("guide"))
        .map((series) => ({ series, index: series.indexAt(x) }))
        .filter(({ series, index }) => series.columns[0][index] != null);
      this.pointedAt = x;
      this.readout.hidden = !found.length;
      this.plot?.over.classList.toggle("pointed", found.length > 0);
      if (!found.length) return;
      const { unit, decimals } = this.chart.y;
      const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
      const rows = found.map(({ series, index }) => {
        const values = series.columns.map((column) => column[index].toLocaleString("en", digits));
        const value = element("b", "", `${values.join(" to ")} ${unit.startsWith("%") ? "%" : unit}`);
        return element("div", "", this.key(series), series.label, value);
      });
      const [{ series, index }] = found;
      this.readout.replaceChildren(element("p", "", this.placeName(series.starts[index], series.x[index])), ...rows);
      const position = this.plot.valToPos(series.isStairs ? x : series.x[index], "x");
      this.plot.over.style.setProperty("--at", `${position}px`);
      const [left, width] = [this.plot.over.offsetLeft + position, this.readout.offsetWidth];
      const beside = left > this.clientWidth / 2 ? left - width - 14 : left + 14;
      this.readout.style.left = `${Math.max(0, Math.min(beside, this.clientWidth - width))}px`;
      this.readout.style.top = `${this.area.offsetTop + 8}px`;
    }

    placeName(start, end) {
      if (this.chart.x.kind === "lead") return `${leadName(end)} ahead`;
      if (!this.clock) return `${this.chart.x.unit}: ${end.toLocaleString("en")}`;
      const { date, day, offset } = this.clock;
      // Around a change of the clocks, a time alone could mean either of two moments.
      const isNearChange = (at) => offset(at - HOUR) !== offset(at + HOUR);
      const time = (at) => this.clock.time(at) + (isNearChange(at) ? ` (${offset(at)})` : "");
      const until = end - start >= DAY ? `${day(end)}, ${time(end)}` : time(end);
      return `${date(start)}, ${time(start)}${end > start ? ` to ${until}` : ""}`;
    }
  }

  customElements.define("u-chart", ChartElement);
  matchMedia("(prefers-color-scheme: dark)").onchange = () =>
    document.querySelectorAll("u-chart").forEach((chart) => chart.draw());
})();
