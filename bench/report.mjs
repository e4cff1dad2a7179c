import { readFileSync, writeFileSync } from 'node:fs';
import { cpus, type } from 'node:os';
import { chart } from './chart.mjs';

function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** A ratio is taken within each round, so that a machine that drifts affects both sides alike. */
export function summarise({ row, methods, times }) {
  const ratios = times.map(({ ours, rival }) => ours / rival);
  const ratio = median(ratios);
  const { target } = row;
  return {
    row,
    methods,
    ratio,
    target,
    isMissed: ratio > target,
    lowest: Math.min(...ratios),
    highest: Math.max(...ratios),
    ours: median(times.map(({ ours }) => ours)),
    rival: median(times.map(({ rival }) => rival)),
  };
}

const digits = (value) => (value >= 100 ? Math.round(value).toLocaleString('en') : value.toPrecision(3));

const markdown = (head, lines) =>
  [head, head.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`);

export function table({ version, rounds, heapGrowth, results }) {
  const lines = results.map(({ row, methods, ratio, target, isMissed, lowest, highest, ours, rival }) => [
    row.work.replace('@timed', '`@timed`'),
    row.of,
    methods,
    `${ratio.toFixed(2)} (${lowest.toFixed(2)}–${highest.toFixed(2)})`,
    target === undefined ? '' : `${target}${isMissed ? ' **missed**' : ''}`,
    `${digits(ours)} / ${digits(rival)}`,
  ]);
  const head = ['work', 'against', 'methods', 'ratio (range)', 'target', 'ns a call: ours / theirs'];
  const heap =
    heapGrowth === undefined
      ? []
      : [
          `The heap changed by ${(heapGrowth / 1000).toFixed(0)} kB over 10,000,000 calls${heapGrowth > 1e6 ? ': **not flat**' : ''}.`,
          '',
        ];
  return [`### Node ${version.slice(1)}, ${rounds} rounds`, '', ...markdown(head, lines), '', ...heap].join(
    '\n',
  );
}

export function processesTable(results) {
  const lines = results.map(({ figure, server, load, ours, rival, isMet }) => [
    figure.name,
    server.name,
    load.name,
    digits(ours),
    `${figure.atMost ? `at most ${figure.atMost}` : `at least ${figure.atLeast}`}${isMet ? '' : ' **missed**'}`,
    `${digits(rival)} (${server.of})`,
  ]);
  const head = ['figure', 'server', 'load', 'ours', 'target', 'theirs'];
  return ['### Four processes on one key', '', ...markdown(head, lines), ''].join('\n');
}

export function writeDocs(runs, processes) {
  const page = new URL('../docs/performance.md', import.meta.url);
  const machine = `Machine: ${cpus().length} cores of ${cpus()[0].model.trim()}, ${type()}.`;
  const figures = [
    '<!-- figures -->',
    machine,
    '',
    ...runs.map(table),
    processesTable(processes),
    '<!-- /figures -->',
  ].join('\n');
  writeFileSync(
    page,
    readFileSync(page, 'utf8').replace(/<!-- figures -->.*<!-- \/figures -->/s, () => figures),
  );
  writeFileSync(new URL('performance.svg', page), chart(runs));
}
