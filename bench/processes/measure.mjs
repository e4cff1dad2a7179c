/** Runs each contender in real processes, and works out the figures. */
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { now } from './clock.mjs';
import { figures, loads, overloads, PROCESSES, servers, warmUps } from './rows.mjs';

/** Before each load: time for connections to open, and for an overloaded queue to reach its full length. */
const LEAD_IN_MS = 1000;
const LIMIT_MS = 120_000;

/** Gives a line for each figure, server and load. */
export async function measureProcesses(node, env) {
  const results = {};
  for (const contender of servers.flatMap(({ ours, rival }) => [ours, rival])) {
    console.error(`Across processes: ${contender}`);
    results[contender] = await measureContender(contender, node, env);
  }
  const valueOf = (figure, contender, load) => {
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
    await replies();
    const results = new Map();
    for (const load of [...warmUps, ...loads, ...overloads]) {
      const from = now() + LEAD_IN_MS;
      const until = from + load.seconds * 1000;
      for (const worker of workers) worker.send({ load, from, until });
      results.set(load, summarise(await replies(), from, until));
    }
    return results;
  } finally {
    for (const worker of workers) worker.kill();
    await Promise.all(exits);
  }
}

function summarise(replies, from, until) {
  const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
  const all = replies.flatMap(({ turns }) => turns).sort((a, b) => a.start - b.start);
  assert.ok(
    all.every((turn, i) => i === 0 || turn.start >= all[i - 1].end),
    'Two callers held the lock.',
  );
  const isCounted = ({ start }) => start >= from && start < until;
  const counted = all.filter(isCounted);
  // A caller that was starved gets its turn only after the end, and its wait counts too.
  const waits = all
    .filter(({ start }) => start >= from)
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
