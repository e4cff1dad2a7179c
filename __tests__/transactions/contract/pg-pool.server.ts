import { deadline, within } from 'context-decorators';
import { PoolExhaustedError } from 'context-decorators/transactions';
import { flush } from '../../support/gate.js';
import { eventually } from '../../support/servers.js';
import { codesOf, failureOf, ignore, type Fixture, type Scenario } from '../support/fixture.js';
import type { ServerLibrary } from '../support/libraries.server.js';
import { barrier } from '../support/barrier.js';

async function killConnection({ library, query }: Fixture) {
  const [{ pid }] = await query('SELECT pg_backend_pid() AS pid');
  await library.observe(`SELECT pg_terminate_backend(${Number(pid)}, 10000)`);
}

/** What needs a hand in pg's pool. */
export function pgPool(scenario: Scenario<ServerLibrary>) {
  scenario(
    "four 'new' transactions in four, on a pool of four, fail at once and not all",
    async ({ tx, independent, write, rows }) => {
      const allHaveBegun = barrier(4);
      const calls = ['a', 'b', 'c', 'd'].map((id) =>
        tx(() => allHaveBegun().then(() => independent(() => write(id)))),
      );
      const failures = (await Promise.allSettled(calls)).filter((call) => call.status === 'rejected');
      expect(failures.map(({ reason }) => String(reason))).toEqual([
        expect.stringMatching(/^PoolExhaustedError: .*the pool is exhausted/),
      ]);
      expect(await rows()).toHaveLength(3);
    },
    { poolSize: 4, maxWaitMs: 600_000 },
  );

  scenario(
    'a wait for a connection ends at maxWaitMs or a deadline, and its body never runs',
    async ({ library, tx, write, rows }) => {
      const taken = await library.pool.connect();
      await expect(tx(() => write('timed out'))).rejects.toThrow(PoolExhaustedError);
      expect(await codesOf(within(deadline(5), () => tx(() => write('late'))))).toEqual(['ERR_DEADLINE']);
      taken.release();
      await tx(() => write('a'));
      expect(await rows()).toEqual(['a']);
    },
    { poolSize: 1, maxWaitMs: 700 },
  );

  scenario(
    "a server that doesn't answer BEGIN counts as no connection",
    async ({ library, tx, write, rows }) => {
      library.network.holdBack('replies');
      await expect(tx(() => write('a'))).rejects.toThrow('got no connection within 100 ms');
      library.network.letThrough();
      expect(await rows()).toEqual([]);
    },
    { maxWaitMs: 100 },
  );

  scenario(
    'a connection that is killed just as the pool hands it out fails only that call',
    async (fixture) => {
      const { library, tx, write, rows } = fixture;
      const idleOne = await library.pool.connect();
      const [{ since }] = await library.observe('SELECT now()::text AS since');
      const newBackend = `FROM pg_stat_activity WHERE backend_start > '${String(since)}' AND state = 'idle' AND query = ''`;
      // The greeting of the new connection and the news of its end then arrive in one piece.
      library.network.holdBack('replies');
      const failure = failureOf(tx(() => write('lost')));
      await eventually(
        async () =>
          (await library.observe(`SELECT pg_terminate_backend(pid, 10000) ${newBackend}`)).length > 0,
      );
      await flush();
      library.network.letThrough();
      await failure;
      idleOne.release();
      await tx(() => write('next'));
      expect(await rows()).toEqual(['next']);
    },
  );

  scenario(
    'a connection that is killed mid-call fails it, and the pool recovers',
    async (fixture) => {
      const { tx, savepoint, write, query, rows } = fixture;
      const killed = (next: () => unknown) =>
        tx(async () => {
          await write('half');
          await killConnection(fixture);
          await next();
        });
      await failureOf(killed(() => write('rest')));
      await failureOf(killed(() => savepoint(() => write('rest'))));
      await failureOf(
        tx(() => write('half').then(() => query('SELECT pg_terminate_backend(pg_backend_pid())'))),
      );
      const own = new Error('its own');
      await expect(killed(() => Promise.reject(own))).rejects.toBe(own);
      const caught = killed(() => write('rest').catch(ignore));
      expect(await codesOf(caught)).toContain('ERR_TRANSACTION_ROLLED_BACK');
      await tx(() => write('a'));
      expect(await rows()).toEqual(['a']);
    },
    { poolSize: 1 },
  );

  scenario('a backend that is ended while it runs COMMIT is unknown too', async (fixture) => {
    const { tx, query, write, rows } = fixture;
    const call = tx(async () => {
      await write('a');
      // A held cursor's query is run by COMMIT.
      await query(
        'DECLARE held CURSOR WITH HOLD FOR SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(5)',
      );
    });
    expect(await codesOf(call)).toEqual(['ERR_COMMIT_UNKNOWN', '57P01']);
    expect(await rows()).toEqual([]);
  });
}
