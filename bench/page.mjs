/** The tables of docs/performance.md. Each replaces what stands between its two markers. */
import { readFileSync, writeFileSync } from 'node:fs';
import { cpus, type } from 'node:os';
import { digits, markdown, ratioText } from './report.mjs';
import { rows } from './rows.mjs';

const time = (ns) => (ns < 10_000 ? `${digits(ns)} ns` : `${digits(ns / 1000)} µs`);

function ratios(runs, chosen) {
  const lines = chosen.flatMap((row) => {
    const results = runs.map((run) => run.results.find((result) => result.row === row));
    const first = results.find(Boolean);
    const cells = results.map((result) => (result ? ratioText(result) : ''));
    return first ? [[row.work, row.of, ...cells, time(first.ours)]] : [];
  });
  return markdown(
    ['work', 'against', ...runs.map(({ version }) => `Node ${parseInt(version)}`), 'our call'],
    lines,
  );
}

/** One line for each figure. A cell has the lowest and the highest value under that figure's loads. */
function acrossProcesses(results) {
  const distinct = (name) => [...new Set(results.map((result) => result[name]))];
  const span = (values) =>
    [
      ...new Set(
        [Math.min(...values), Math.max(...values)].map((value) => value.toFixed(value < 10 ? 2 : 0)),
      ),
    ].join(' to ');
  const lines = distinct('figure').map((figure) => [
    figure.name,
    ...distinct('server').flatMap((server) => {
      const own = results.filter((result) => result.figure === figure && result.server === server);
      return ['ours', 'rival'].map((side) => {
        const values = own.flatMap((result) => result[side] ?? []);
        return values.length > 0 ? span(values) : '';
      });
    }),
  ]);
  return markdown(
    ['figure', ...distinct('server').flatMap(({ name, of }) => [`ours on ${name}`, of])],
    lines,
  );
}

export function writeDocs(runs, processes) {
  const versions = runs.map(({ version }) => version).join(' and ');
  const parts = {
    processes: acrossProcesses(processes),
    'in process': ratios(
      runs,
      rows.filter(({ server }) => !server),
    ),
    servers: ratios(
      runs.slice(0, 1),
      rows.filter(({ server }) => server),
    ),
    machine: [
      `Measured on ${cpus().length} cores of ${cpus()[0].model.trim()}, ${type()}, Node ${versions}, in ${runs[0].rounds} rounds.`,
    ],
  };
  const page = new URL('../docs/performance.md', import.meta.url);
  const filled = readFileSync(page, 'utf8').replace(/<!-- ([\w ]+) -->.*?<!-- \/\1 -->/gs, (_old, name) =>
    [`<!-- ${name} -->`, ...parts[name], `<!-- /${name} -->`].join('\n'),
  );
  writeFileSync(page, filled);
}
