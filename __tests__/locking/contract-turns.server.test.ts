/** Who gets a key that several processes want all the time. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { bundle } from '../support/scripts.js';
import { afterThisTest, shared } from '../support/servers-cleanup.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { eventually, startRedis, type RedisServer } from '../support/servers.js';
import { sized } from '../support/size.js';
import type { Task, Turn } from './contract-turns-worker.js';

const urls = { Redis: '', PostgreSQL: '' };
let script: string;
let redis: RedisServer;

beforeAll(async () => {
  script = await bundle(join(__dirname, 'contract-turns-worker.ts'));
  redis = await shared(startRedis());
  urls.Redis = redis.url;
  urls.PostgreSQL = (await sharedDatabase('postgres')).url;
});

describe.each(['Redis', 'PostgreSQL'] as const)('on %s', (server) => {
  function crowd() {
    const turns: (Turn & { name: string })[] = [];
    const stops: (() => Promise<unknown>)[] = [];
    return {
      turns,
      start(name: string, task: Omit<Task, 'url'>) {
        const child = spawn(process.execPath, [script, JSON.stringify({ ...task, url: urls[server] })], {
          stdio: ['pipe', 'pipe', 'inherit'],
        });
        const exit = once(child, 'close').then(([code]: unknown[]) => code);
        afterThisTest(() => child.kill('SIGKILL') && exit);
        createInterface(child.stdout).on('line', (line) =>
          turns.push({ ...(JSON.parse(line) as Turn), name }),
        );
        stops.push(() => (child.stdin.end(), exit));
      },
      /** Waits for a turn of `name` that comes after all turns so far. */
      async nextTurnOf(name: string) {
        const seen = turns.length;
        await eventually(() => turns.slice(seen).some((turn) => turn.name === name), 40_000);
      },
      /** Stops them all, and checks that no two turns overlapped, tokens rose, and Redis is left empty. */
      async finish() {
        expect(await Promise.all(stops.map((stop) => stop()))).toEqual(stops.map(() => 0));
        const inOrder = [...turns].sort((a, b) => a.start - b.start);
        const pairs = inOrder.slice(1).map((later, i) => ({ earlier: inOrder[i], later }));
        expect(pairs.filter(({ earlier, later }) => later.start < earlier.end)).toEqual([]);
        expect(pairs.filter(({ earlier, later }) => later.token <= earlier.token)).toEqual([]);
        if (server === 'Redis') expect(await redis.cli('dbsize')).toBe('0');
      },
    };
  }

  test('four processes get even shares, however many callers each has', async () => {
    const processes = crowd();
    const callers = { a: 1, b: 1, c: 4, d: 8 };
    for (const [name, count] of Object.entries(callers))
      processes.start(name, { callers: count, turnMs: 15 });
    for (const name of Object.keys(callers)) await processes.nextTurnOf(name);
    const [from, share] = [processes.turns.length, sized(12, 100)];
    await eventually(() => processes.turns.length >= from + 4 * share);
    await processes.finish();

    const counted = processes.turns.slice(from, from + 4 * share);
    const shares = Object.keys(callers).map((name) => counted.filter((turn) => turn.name === name).length);
    // On a loaded machine, a process can be too late to queue again for the next round.
    expect(Math.min(...shares)).toBeGreaterThanOrEqual(share * 0.66);
  });
});
