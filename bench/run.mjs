/**
 * npm run bench -- [--node <path>]... [--rounds 3] [--methods 50] [--only <pattern>] [--write]
 *
 * It prints each figure beside its target. What needs a server runs on the first Node only. `--only processes` runs
 * just the locks across processes. `--write` puts the figures in docs/performance.md.
 */
import { execFile } from 'node:child_process';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';
import { build } from 'esbuild';
import { measurePair } from './pair.mjs';
import { measureProcesses } from './processes/measure.mjs';
import { NAME as PROCESSES } from './processes/rows.mjs';
import { writeDocs } from './page.mjs';
import { processesTable, summarise, table } from './report.mjs';
import { rows } from './rows.mjs';

const { values: options } = parseArgs({
  options: {
    node: { type: 'string', multiple: true, default: [process.execPath] },
    rounds: { type: 'string', default: '3' },
    methods: { type: 'string', default: '50' },
    only: { type: 'string' },
    write: { type: 'boolean', default: false },
  },
});
const [rounds, methods] = ['rounds', 'methods'].map((name) => {
  const count = Number(options[name]);
  if (Number.isInteger(count) && count > 0) return count;
  throw new Error(`--${name} takes a whole number above 0.`);
});
const isChosen = (name) => new RegExp(options.only ?? '', 'i').test(name);
const chosen = rows.filter(({ work, group = work }) => isChosen(work) || isChosen(group));
if (chosen.length === 0) throw new Error('--only matches no row.');
if (options.write && options.only) throw new Error('--write needs every row: leave out --only.');

const here = import.meta.dirname;
const bundled = (name) => join(here, '..', 'build', 'bench', name);
const common = { bundle: true, platform: 'node', logLevel: 'error' };
await Promise.all([
  // Its imports are written for a bundler, so Node can't load it as published.
  build({
    ...common,
    entryPoints: [fileURLToPath(import.meta.resolve('contextlib'))],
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

const { default: support } = await import(bundled('servers.cjs'));
const starters = { redis: support.startRedis, postgres: support.startPostgres, mysql: support.startMysql };
const servers = {};

/** One server for each side, so that neither sees the other's rows or counts its commands. */
async function urlsOf(kind) {
  servers[kind] ??= [];
  while (servers[kind].length < 2) servers[kind].push(await starters[kind]());
  return servers[kind].map(({ url }) => url);
}

async function output(node, ...args) {
  return (await promisify(execFile)(node, args, { timeout: 300_000 })).stdout.trim();
}

async function benchmark(node, isFirst) {
  const version = (await output(node, '--version')).slice(1);
  const results = [];
  for (const row of chosen.filter(
    (row) => parseInt(version) >= (row.node ?? 0) && (isFirst || !row.server),
  )) {
    console.error(`Node ${version}: ${row.work}, against ${row.of}`);
    const urls = row.server && (await urlsOf(row.server));
    const measured = [];
    while (measured.length < rounds) measured.push(await measurePair(node, row, urls ? 1 : methods, urls));
    results.push(summarise(row, measured));
  }
  const heapGrowth = options.only
    ? undefined
    : Number(await output(node, '--expose-gc', join(here, 'heap.mjs')));
  return { version, rounds, heapGrowth, results };
}

async function acrossProcesses() {
  const [[redis], [postgres]] = [await urlsOf('redis'), await urlsOf('postgres')];
  return measureProcesses(options.node[0], {
    ...process.env,
    BENCH_REDIS_URL: redis,
    BENCH_DATABASE_URL: postgres,
  });
}

try {
  const runs = [];
  for (const node of options.node) {
    runs.push(await benchmark(node, runs.length === 0));
    console.log(table(runs.at(-1)));
  }
  const processes = isChosen(PROCESSES) ? await acrossProcesses() : undefined;
  if (processes) console.log(processesTable(processes));
  if (options.write) writeDocs(runs, processes);
} finally {
  for (const server of Object.values(servers).flat()) await server.stop();
}
