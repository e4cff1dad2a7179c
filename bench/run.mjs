/**
 * npm run bench -- [--node <path>]... [--rounds 5] [--only <pattern>] [--write]
 *
 * `--only processes` runs just the locks across processes, in about two minutes. They run once, on the first Node.
 * `--write` puts the figures and the chart in docs/performance.md.
 */
import { execFile } from 'node:child_process';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';
import { build } from 'esbuild';
import { measureProcesses } from './processes/measure.mjs';
import { NAME as PROCESSES } from './processes/rows.mjs';
import { processesTable, summarise, table, writeDocs } from './report.mjs';
import { rows } from './rows.mjs';

const { values: options } = parseArgs({
  options: {
    node: { type: 'string', multiple: true, default: [process.execPath] },
    rounds: { type: 'string', default: '5' },
    only: { type: 'string' },
    write: { type: 'boolean', default: false },
  },
});
const rounds = Number(options.rounds);
const isChosen = (name) => new RegExp(options.only ?? '', 'i').test(name);
const chosen = rows.filter(({ work, group = work }) => isChosen(work) || isChosen(group));
if (!(Number.isInteger(rounds) && rounds > 0)) throw new Error('--rounds takes a whole number above 0.');
if (chosen.length === 0) throw new Error('--only matches no row.');
if (options.write && options.only) throw new Error('--write needs every row: leave out --only.');

const here = import.meta.dirname;
const bundled = (name) => join(here, '..', 'build', 'bench', name);
const common = { bundle: true, platform: 'node', logLevel: 'error' };
await Promise.all([
  // Its imports are written for a bundler, so Node can't load it as published.
  build({
    ...common,
    entryPoints: ['contextlib'],
    outfile: bundled('contextlib.mjs'),
    format: 'esm',
    nodePaths: [dirname(fileURLToPath(import.meta.resolve('contextlib')))],
  }),
  build({
    ...common,
    entryPoints: [join(here, '..', '__tests__', 'support', 'servers.ts')],
    outfile: bundled('servers.cjs'),
    packages: 'external',
  }),
]);

const env = { ...process.env };
async function output(node, ...args) {
  return (await promisify(execFile)(node, args, { env, timeout: 300_000 })).stdout.trim();
}

async function benchmark(node) {
  const version = await output(node, '--version');
  const major = parseInt(version.slice(1));
  const cases = chosen
    .filter((row) => major >= (row.node ?? 0))
    .flatMap((row) => (row.methods ?? [1, 50]).map((methods) => ({ row, methods, times: [] })));

  for (let round = 0; round < rounds; round++) {
    console.error(`Node ${version}, round ${round + 1} of ${rounds}`);
    // Rows with the same contender share its time within a round.
    const measured = new Map();
    for (const { row, methods, times } of cases) {
      const time = {};
      for (const side of round % 2 ? ['rival', 'ours'] : ['ours', 'rival']) {
        const task = JSON.stringify([row[side], methods, row.callers ?? 1]);
        if (!measured.has(task))
          measured.set(task, Number(await output(node, join(here, 'measure.mjs'), task)));
        time[side] = measured.get(task);
      }
      times.push(time);
    }
  }
  const heapGrowth = options.only
    ? undefined
    : Number(await output(node, '--expose-gc', join(here, 'heap.mjs')));
  return { version, major, rounds, heapGrowth, results: cases.map(summarise) };
}

const servers = [];
try {
  const { default: support } = await import(bundled('servers.cjs'));
  for (const [files, variable, start] of [
    [/^redis:/, 'BENCH_REDIS_URL', support.startRedis],
    [/^(postgres|typeorm|prisma):/, 'BENCH_DATABASE_URL', support.startPostgres],
  ]) {
    if (!isChosen(PROCESSES) && !chosen.some(({ ours }) => files.test(ours))) continue;
    servers.push(await start());
    env[variable] = servers.at(-1).url;
  }

  const runs = [];
  for (const node of options.node) {
    runs.push(await benchmark(node));
    console.log(table(runs.at(-1)));
  }
  const processes = isChosen(PROCESSES) ? await measureProcesses(options.node[0], env) : undefined;
  if (processes) console.log(processesTable(processes));
  if (options.write) writeDocs(runs, processes);
} finally {
  for (const server of servers) await server.stop();
}
