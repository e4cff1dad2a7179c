/** Runs each contender in real processes, and works out the figures. */
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { now } from './clock.mjs';
import {
  figures,
  leadLoad,
  LEASE_MS,
  loads,
  overloads,
  permitLoads,
  PERMITS,
  PROCESSES,
  readLoad,
  servers,
  warmUps,
} from './rows.mjs';

/** Before each load: time for connections to open, or for an overloaded queue to reach its full length. */
const leadInMs = (load) => (overloads.includes(load) ? 1000 : 400);
const LIMIT_MS = 120_000;

/** Returns a line for each figure, server and load. A rival has no figure for a kind of hold that it lacks. */
export async function measureProcesses(node, env) {
  const results = {};
  for (const contender of servers.flatMap(({ ours, rival }) => [ours, rival])) {
    console.error(`Across processes: ${contender}`);
    results[contender] = await measureContender(contender, node, env);
  }
  const valueOf = (figure, contender, load) => {
    if (!results[contender].has(load)) return undefined;
    const bestRate = Math.max(...loads.map((each) => results[contender].get(each).rate));
    return figure.of(results[contender].get(load), {
      load,
      bestRate,
      blocking: results.blockingLock.get(load),
    });
  };
  return figures.flatMap((figure) =>
    servers.flatMap((server) =>
      figure.loads.map((load) => {
        const [ours, rival] = [server.ours, server.rival].map((contender) =>
          valueOf(figure, contender, load),
        );
        const isMet = figure.atMost ? ours <= figure.atMost : ours >= figure.atLeast;
        return { figure, server, load, ours, rival, isMet };
      }),
    ),
  );
}

async function measureContender(contender, execPath, env) {
  const options = { execPath, env, execArgv: ['--max-old-space-size=512'], timeout: LIMIT_MS };
  const workers = Array.from({ length: PROCESSES }, () =>
    fork(new URL('worker.mjs', import.meta.url), [contender], options),
  );
  const exits = workers.map((worker) => once(worker, 'exit'));
  const replies = () =>
    Promise.race([
      Promise.all(workers.map(async (worker) => (await once(worker, 'message'))[0])),
      Promise.race(exits).then(() => assert.fail(`A process of ${contender} ended early.`)),
    ]);
  try {
    const [kinds] = await replies();
    const results = new Map();
    for (const load of [...warmUps, ...loads, ...permitLoads, readLoad, ...overloads]) {
      if (load.kind && !kinds.includes(load.kind)) continue;
      const from = now() + leadInMs(load);
      const until = from + load.seconds * 1000;
      workers.forEach((worker, i) =>
        worker.send({ load: { ...load, ...(i === 0 && load.first) }, from, until }),
      );
      results.set(load, summarise(await replies(), from, until));
    }
    return results.set(leadLoad, await replaceLeaders(workers));
  } finally {
    for (const worker of workers) worker.kill();
    await Promise.all(exits);
  }
}

/** Returns the longest time from stopping a leader, and from killing one, until another leads. */
async function replaceLeaders(workers) {
  const leaders = new EventEmitter();
  const nextLeader = () => once(leaders, 'leads', { signal: AbortSignal.timeout(10 * LEASE_MS) });
  for (const worker of workers)
    worker.on('message', (at) => leaders.emit('leads', worker, at)).send('campaign');
  let [leader] = await nextLeader();
  const worst = { stopMs: 0, killMs: 0 };
  for (let round = 0; round < leadLoad.stops + leadLoad.kills; round++) {
    await sleep(0.4 * LEASE_MS);
    const [last, endedAt, figure] = [leader, now(), round < leadLoad.stops ? 'stopMs' : 'killMs'];
    if (figure === 'stopMs') last.send('stop');
    else last.kill('SIGKILL');
    const [next, at] = await nextLeader();
    worst[figure] = Math.max(worst[figure], at - endedAt);
    if (figure === 'stopMs') last.send('campaign');
    leader = next;
  }
  return worst;
}

function checkOverlaps(turns) {
  const most = { write: 1, permit: PERMITS, read: Infinity };
  let running = [];
  for (const turn of turns) {
    running = [...running.filter(({ end }) => end > turn.start), turn];
    assert.ok(
      running.every(({ kind }) => running.length <= most[kind]),
      'Too many callers held the key.',
    );
  }
}

function summarise(replies, from, until) {
  const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
  const all = replies.flatMap(({ turns }) => turns).sort((a, b) => a.start - b.start);
  checkOverlaps(all);
  const isCounted = ({ start }) => start >= from && start < until;
  const counted = all.filter(isCounted);
  // A caller that was starved gets its turn only after the end, and its wait counts too.
  const waits = all
    .filter(({ start, kind }) => start >= from && kind !== 'read')
    .map((turn) => turn.start - Math.max(turn.askedAt, from));
  return {
    turns: counted.length,
    rate: counted.length / ((until - from) / 1000),
    fewestTurns: Math.min(...replies.map(({ turns }) => turns.filter(isCounted).length)),
    commands: sum(replies.map(({ commands }) => commands)),
    worstWaitMs: Math.max(...waits),
    meanTurnMs: sum(counted.map(({ start, end }) => end - start)) / counted.length,
    inUse:
      sum(all.map(({ start, end }) => Math.max(0, Math.min(end, until) - Math.max(start, from)))) /
      (until - from),
  };
}
