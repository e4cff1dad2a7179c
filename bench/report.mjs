/** What the benchmark prints: each figure beside its target. */
export function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function summarise(row, rounds) {
  const [ratios, ours, rival] = ['ratio', 'ours', 'rival'].map((name) => rounds.map((round) => round[name]));
  const [lowest, highest] = [Math.min(...ratios), Math.max(...ratios)];
  return { row, ratio: median(ratios), lowest, highest, ours: median(ours), rival: median(rival) };
}

export const digits = (value) =>
  value >= 100 ? Math.round(value).toLocaleString('en') : value.toPrecision(3);

export const ratioText = ({ ratio, lowest, highest }) =>
  `${ratio.toFixed(2)} (${lowest.toFixed(2)}–${highest.toFixed(2)})`;

export const markdown = (head, lines) =>
  [head, head.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`);

export function table({ version, rounds, heapGrowth, results }) {
  const lines = results.map((result) => {
    const { work, of, target } = result.row;
    const verdict = target === undefined ? '' : `${target}${result.ratio > target ? ' **missed**' : ''}`;
    return [work, of, ratioText(result), verdict, `${digits(result.ours)} / ${digits(result.rival)}`];
  });
  const head = ['work', 'against', 'ratio (range)', 'target', 'ns a call: ours / theirs'];
  const heap =
    heapGrowth === undefined
      ? []
      : [
          `The heap changed by ${(heapGrowth / 1000).toFixed(0)} kB over 10,000,000 calls${heapGrowth > 1e6 ? ': **not flat**' : ''}.`,
          '',
        ];
  return [`### Node ${version}, ${rounds} rounds`, '', ...markdown(head, lines), '', ...heap].join('\n');
}

export function processesTable(results) {
  const lines = results.map(({ figure, server, load, ours, rival, isMet }) => [
    figure.name,
    server.name,
    load.name,
    digits(ours),
    `${figure.atMost ? `at most ${figure.atMost}` : `at least ${figure.atLeast}`}${isMet ? '' : ' **missed**'}`,
    rival === undefined ? '' : `${digits(rival)} (${server.of})`,
  ]);
  const head = ['figure', 'server', 'load', 'ours', 'target', 'theirs'];
  return ['### Four processes on one key', '', ...markdown(head, lines), ''].join('\n');
}
