"""The report's style sheet. It is a module so that every way of installing carries it."""

STYLE = """
:root {
  color-scheme: light dark;
  --page: #f6f7f9; --card: #fff; --ink: #1b2330; --soft: #5b6678; --rule: #e4e8ee;
  --blue: #1f62d0; --band: #1f62d026; --truth: #d98200; --fix: #8793a5;
  --ok: #17803d; --warning: #b45f06; --error: #d1242f;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #10141b; --card: #181e28; --ink: #e4e9f1; --soft: #98a4b6; --rule: #29313e;
    --blue: #6aa7ff; --band: #6aa7ff30; --truth: #f2b04a; --fix: #738096;
    --ok: #4cc573; --warning: #f0a742; --error: #ff6f6f;
  }
}
* { box-sizing: border-box; }
body {
  max-width: 1120px; margin: 0 auto; padding: 24px clamp(12px, 3vw, 28px) 56px;
  background: var(--page); color: var(--ink); overflow-wrap: anywhere;
  font: 15px/1.5 system-ui, -apple-system, "Segoe UI", Roboto, sans-serif;
}
header {
  display: flex; flex-wrap: wrap; gap: 6px 24px; margin-bottom: 18px;
  justify-content: space-between; align-items: end;
}
h1 { margin: 0; font-size: 19px; }
h2 { margin: 36px 0 10px; font-size: 19px; }
h3 { margin: 24px 0 8px; font-size: 15px; }
h3 code, h3 small { margin-left: 6px; color: var(--soft); font-weight: 400; }
header p, .aside { margin: 0; color: var(--soft); font-size: 14px; }
.aside { margin: 10px 0; max-width: 90ch; }
nav { display: flex; flex-wrap: wrap; gap: 2px 18px; font-size: 14px; }
a { color: var(--blue); text-decoration: none; }
a:hover { text-decoration: underline; }
code { padding: 1px 5px; border-radius: 4px; background: var(--rule); font-size: .88em; }

.ok { --level: var(--ok); }
.warning { --level: var(--warning); }
.error { --level: var(--error); }
.note { --level: var(--fix); }
.verdict, figure, .table {
  border: 1px solid var(--rule); border-radius: 10px; background: var(--card);
}
.verdict { padding: 18px clamp(14px, 3vw, 24px); border-left: 5px solid var(--level); }
.verdict h2 { margin: 0; color: var(--level); font-size: 24px; line-height: 1.25; }
.verdict h3 {
  margin: 16px 0 4px; color: var(--soft);
  font-size: 12px; letter-spacing: .06em; text-transform: uppercase;
}
.verdict p { margin: 6px 0 0; }
.verdict ul { margin: 0; padding: 0; list-style: none; }
.verdict li { margin: 5px 0; padding-left: 18px; }
.verdict li::before, td:first-child::before {
  content: ""; display: inline-block; width: 8px; height: 8px; margin: 0 10px 1px -18px;
  border-radius: 50%; background: var(--level);
}

.table { overflow-x: auto; }
table {
  width: 100%; border-collapse: collapse; font-size: clamp(12px, 3vw, 14px); white-space: nowrap;
}
th, td {
  padding: 7px clamp(5px, 1.3vw, 14px); text-align: right; font-variant-numeric: tabular-nums;
}
th { color: var(--soft); font-weight: 500; }
td { border-top: 1px solid var(--rule); }
td.nil { color: var(--fix); }
th:first-child, td:first-child { padding-left: 30px; text-align: left; }

.grid {
  display: grid; gap: 10px; grid-template-columns: repeat(auto-fill, minmax(min(100%, 310px), 1fr));
}
#truth .grid, .grid:has(> :only-child) {
  grid-template-columns: repeat(auto-fit, minmax(min(100%, 310px), 1fr));
}
figure { margin: 0; padding: 10px 14px; break-inside: avoid; overflow: hidden; }
.grid figure { display: flex; flex-direction: column; justify-content: space-between; }
figcaption {
  display: flex; flex-wrap: wrap; gap: 0 10px; justify-content: space-between; font-size: 13px;
}
figcaption span { color: var(--soft); }
figcaption b { margin-right: 3px; color: var(--ink); }
.plot { position: relative; height: 112px; margin: 10px 10px 18px 44px; }
#truth .plot, figure:only-child .plot { height: 160px; }
.map .plot { height: auto; }
.chart { position: absolute; width: 100%; height: 100%; }
svg { overflow: visible; }
line { stroke: var(--rule); }
text { fill: var(--soft); font-size: 11px; }
text.x { text-anchor: middle; }
text.y { text-anchor: end; }
path {
  fill: none; stroke: var(--mark); stroke-width: 1.3; stroke-linecap: round;
  stroke-linejoin: round; vector-effect: non-scaling-stroke;
}
.estimate, .readings, .bars, .faint, .gaps { --mark: var(--blue); }
.truth { --mark: var(--truth); }
.fix { --mark: var(--fix); }
.rejected { --mark: var(--error); }
.start, .guide { --mark: var(--ink); }
path.thick { stroke-width: 1.8; }
path.truth { stroke-width: clamp(3px, .5vw, 5.5px); opacity: .5; }
path.readings { stroke-width: 1.8; opacity: .85; }
path.bars { stroke-width: 6; stroke-linecap: butt; }
path.guide { stroke-width: 1; stroke-dasharray: 3 4; opacity: .6; }
path.gaps { fill: var(--band); stroke-width: .8; }
path.band { fill: var(--band); stroke: none; }
path.ellipse { fill: var(--band); stroke: var(--blue); stroke-width: .6; opacity: .7; }
path.dots { stroke-width: 3.2; }
path.fix { opacity: .7; }
path.faint { stroke-width: 2.2; opacity: .3; }
.map path.rejected { stroke-width: 6; }
path.start { stroke-width: 9; }

.legend {
  display: flex; flex-wrap: wrap; gap: 2px 18px; margin: 0 0 8px; padding: 0;
  color: var(--soft); font-size: 13px; list-style: none;
}
.legend i {
  display: inline-block; width: 8px; height: 8px; margin-right: 6px; vertical-align: middle;
  border-radius: 4px; background: var(--mark);
}
.legend .estimate, .legend .truth { width: 18px; height: 3px; }
.legend .band { width: 18px; height: 11px; background: var(--band); }
"""
