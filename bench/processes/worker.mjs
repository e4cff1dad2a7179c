/** One of the processes. For each load that it is sent, it replies with its turns and its count of commands. */
import { setTimeout as sleep } from 'node:timers/promises';
import { now } from './clock.mjs';
import * as contenders from './contenders.mjs';

const hold = contenders[process.argv[2]]();
const sleepUntil = (time) => sleep(Math.max(0, time - now()));

async function run({ load: { callers, callsPerSecond, turnMs, timeoutMs = 60_000 }, from, until }) {
  const turns = [];
  async function call() {
    const askedAt = now();
    await hold(async () => {
      const start = now();
      if (turnMs > 0) await sleep(turnMs);
      turns.push({ askedAt, start, end: now() });
    }, timeoutMs);
  }
  async function callInTurn() {
    while (now() < until) await call();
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

process.on('message', async (task) => process.send(await run(task)));
process.on('disconnect', () => process.exit());
process.send('ready');
