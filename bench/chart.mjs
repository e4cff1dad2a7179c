const LABEL_WIDTH = 400;
const PANEL_WIDTH = 280;
const GAP = 20;
const ROW_HEIGHT = 30;
const TOP = 62;
/** Longer bars are cut here, and keep their number. */
const MAX_RATIO = 2;
const COLOURS = { 1: '#9ecae1', 50: '#2171b5' };

const text = (x, y, content, style = '') => `<text x="${x}" y="${y}" ${style}>${content}</text>`;
const line = (x, from, to, style) => `<line x1="${x}" x2="${x}" y1="${from}" y2="${to}" ${style}/>`;

/** Draws each row that has a target, as an SVG with one panel for each Node version. */
export function chart(runs) {
  const rows = [...new Set(runs.toReversed().flatMap(({ results }) => results.map(({ row }) => row)))].filter(
    ({ target }) => target,
  );
  const width = LABEL_WIDTH + runs.length * (PANEL_WIDTH + GAP);
  const height = TOP + rows.length * ROW_HEIGHT + 10;
  const topOf = (row) => TOP + rows.indexOf(row) * ROW_HEIGHT;

  const panels = runs.flatMap(({ major, results }, index) => {
    const left = LABEL_WIDTH + index * (PANEL_WIDTH + GAP);
    const x = (ratio) => Math.round(left + (Math.min(ratio, MAX_RATIO) / MAX_RATIO) * (PANEL_WIDTH - 40));
    const bars = results
      .filter(({ row }) => row.target)
      .flatMap(({ row, methods, ratio, target, isMissed }) => {
        const y = topOf(row) + (methods === 1 ? 2 : 14);
        return [
          `<rect x="${left}" y="${y}" width="${x(ratio) - left}" height="11" fill="${COLOURS[methods]}"/>`,
          target ? line(x(target), y - 1, y + 12, 'stroke="#222" stroke-width="2"') : '',
          text(
            x(Math.max(ratio, target ?? 0)) + 5,
            y + 10,
            ratio.toFixed(2),
            `font-size="11" fill="${isMissed ? '#c00' : '#222'}"`,
          ),
        ];
      });
    return [
      text(left, TOP - 10, `Node ${major}`, 'font-weight="bold"'),
      line(x(1), TOP, height - 10, 'stroke="#ccc"'),
      ...bars,
    ];
  });

  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    text(
      10,
      22,
      'Our time divided by theirs: shorter is better. Light: one method. Dark: 50 methods. Tick: the target. Grey line: 1. Red: missed.',
    ),
    ...rows.map((row) =>
      text(LABEL_WIDTH - 10, topOf(row) + 18, `${row.work} ÷ ${row.of}`, 'text-anchor="end"'),
    ),
    ...panels.filter(Boolean),
    '</svg>\n',
  ].join('\n');
}
