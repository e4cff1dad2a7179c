/** Measures one row once. The two sides take short turns, so that a machine whose speed drifts slows both alike. */
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { median } from './report.mjs';

const IN_PROCESS = { warmUpMs: 1500, turnMs: 15, turns: 25 };
/** A call takes a thousand times as long, and so does the optimiser to get to it. */
const WITH_SERVER = { warmUpMs: 6000, turnMs: 30, turns: 30 };
const LIMIT_MS = 300_000;

function start(node, task, url) {
  const child = spawn(node, [join(import.meta.dirname, 'measure.mjs'), JSON.stringify(task)], {
    env: { ...process.env, BENCH_URL: url },
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    timeout: LIMIT_MS,
  });
  const exit = once(child, 'exit');
  const reply = () =>
    Promise.race([
      once(child, 'message').then(([message]) => message),
      exit.then(() => Promise.reject(new Error(`${task[0]} ended early.`))),
    ]);
  return {
    ready: reply(),
    ask: (message) => (child.send(message), reply()),
    // The cores of a virtual machine may differ in speed. Where there is no taskset, this does nothing.
    pinToFirstCore: () =>
      spawnSync('taskset', ['--all-tasks', '--pid', '--cpu-list', '0', String(child.pid)]),
    stop: () => (child.kill(), exit),
  };
}

/** @param urls A server for each side, if the row needs one. */
export async function measurePair(node, row, methods, urls) {
  const { warmUpMs, turnMs, turns } = urls ? WITH_SERVER : IN_PROCESS;
  const sides = [row.ours, row.rival].map((contender, index) =>
    start(node, [contender, methods, row.callers ?? 1], urls?.[index]),
  );
  const [ours, rival] = sides;
  try {
    await Promise.all(sides.map(({ ready }) => ready));
    await Promise.all(sides.map((side) => side.ask(warmUpMs)));
    if (!urls) for (const side of sides) side.pinToFirstCore();
    const times = [];
    while (times.length < (row.turns ?? turns)) times.push([await ours.ask(turnMs), await rival.ask(turnMs)]);
    for (const side of sides) await side.ask('verify');
    return {
      ratio: median(times.map(([our, their]) => our / their)),
      ours: median(times.map(([our]) => our)),
      rival: median(times.map(([, their]) => their)),
    };
  } finally {
    await Promise.all(sides.map((side) => side.stop()));
  }
}
