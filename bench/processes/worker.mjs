/**
 * One of the processes. For each load that it is sent, it replies with its turns and its count of commands. Told to
 * 'campaign', it sends the time at which it leads, and leads until it is told to 'stop'.
 */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { now } from './clock.mjs';
import * as contenders from './contenders.mjs';

const holds = contenders[process.argv[2]]();
const sleepUntil = (time) => sleep(Math.max(0, time - now()));

async function run({ load, from, until }) {
  const { kind = 'write', callers, callsPerSecond, turnMs, restMs, timeoutMs = 60_000 } = load;
  const turns = [];
  async function call() {
    const askedAt = now();
    await holds[kind](async () => {
      const start = now();
      if (turnMs > 0) await sleep(turnMs);
      turns.push({ kind, askedAt, start, end: now() });
    }, timeoutMs);
  }
  async function callInTurn() {
    while (now() < until) {
      await call();
      if (restMs) await sleep(restMs * Math.random());
    }
  }
  async function callAtRate() {
    const calls = [];
    for (const start = now(); now() < until; await sleep(1)) {
      while (calls.length < ((now() - start) / 1000) * callsPerSecond) calls.push(call());
    }
    await Promise.all(calls);
  }
  const commandsAt = (time) => sleepUntil(time).then(() => contenders.sent.commands);
  const [before, after] = await Promise.all([
    commandsAt(from),
    commandsAt(until),
    ...(callers ? Array.from({ length: callers }, callInTurn) : [callAtRate()]),
  ]);
  return { turns, commands: after - before };
}

let term;

function campaign() {
  const { signal } = (term = new AbortController());
  return holds.lead(() => (process.send(now()), once(signal, 'abort')), signal);
}

process.on('message', async (task) => {
  if (task === 'campaign') await campaign();
  else if (task === 'stop') term.abort();
  else process.send(await run(task));
});
process.on('disconnect', () => process.exit());
process.send(Object.keys(holds));
