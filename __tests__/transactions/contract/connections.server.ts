import { deadline, within } from 'context-decorators';
import { CommitUnknownError, PoolExhaustedError } from 'context-decorators/transactions';
import { flush, gate } from '../../support/gate.js';
import { eventually } from '../../support/servers.js';
import { boom, codesOf, fail, failureOf, ignore, type Fixture, type Scenario } from '../support/fixture.js';
import type { ServerLibrary } from '../support/libraries.server.js';
import { barrier } from '../support/barrier.js';

async function killConnection({ library, query }: Fixture) {
  const [{ pid }] = await query('SELECT pg_backend_pid() AS pid');
  await library.observe(`SELECT pg_terminate_backend(${Number(pid)}, 10000)`);
}

/** What needs a server, and more than one connection. */
export function connections(scenario: Scenario<ServerLibrary>) {
  scenario("a 'new' transaction commits and fails by itself", async ({ tx, independent, write, rows }) => {
    await tx(() => write('outer').then(() => independent(() => write('a')).then(fail))).catch(ignore);
    await tx(async () => {
      await independent(() => write('inner').then(fail)).catch(ignore);
      await write('b');
    });
    expect(await rows()).toEqual(['a', 'b']);
  });

  scenario("a suspended transaction's handle still belongs to it", async (fixture) => {
    const { db, library, tx, savepoint, independent, rows } = fixture;
    await tx(async () => {
      const handle = db.current();
      await savepoint(() => independent(() => library.insert(handle, 'undone')).then(fail)).catch(ignore);
      await independent(() => library.insert(handle, 'kept').then(fail)).catch(ignore);
    });
    expect(await rows()).toEqual(['kept']);
  });

  scenario("a nested transaction's hook error doesn't claim that the outer committed", async (fixture) => {
    const { db, tx, independent, write, rows } = fixture;
    const call = tx(() => write('outer').then(() => independent(() => db.afterCommit(fail))));
    expect(await codesOf(call)).toEqual(['ERR_TRANSACTION_ROLLED_BACK', 'ERR_AFTER_COMMIT']);
    expect(await rows()).toEqual([]);
  });

  scenario(
    "the hooks of a 'new' call run where its caller is, or outside if that has ended",
    async (fixture) => {
      const { db, tx, independent, write, rows } = fixture;
      const outerHasEnded = gate();
      let late!: Promise<unknown>;
      await tx(async () => {
        await independent(() => db.afterCommit(() => write('undone')));
        late = independent(() => outerHasEnded.then(() => db.afterCommit(() => write('a'))));
        fail();
      }).catch(ignore);
      outerHasEnded.open();
      await late;
      expect(await rows()).toEqual(['a']);
    },
  );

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

  scenario('a lost answer to COMMIT is unknown: no hook, no retry', async (fixture) => {
    const { db, library, tx, write, rows } = fixture;
    const hook = jest.fn();
    const body = jest.fn(async () => {
      await write('a');
      await db.afterCommit(hook);
      library.network.loseNextReply();
    });
    await expect(within(db.transaction({ retries: 3 }), body)).rejects.toThrow(CommitUnknownError);
    await tx(() => write('b'));
    expect(await rows()).toEqual(['a', 'b']);
    expect([body.mock.calls.length, hook.mock.calls.length]).toEqual([1, 0]);
  });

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

  scenario(
    "a lost answer to ROLLBACK leaves the body's error or result",
    async ({ library, tx, write, rows }) => {
      const own = new Error('its own');
      const body = () => write('a').then(library.network.loseNextReply);
      await expect(tx(() => body().then(() => Promise.reject(own)))).rejects.toBe(own);
      expect(await tx(() => body().then(() => 7), { rollbackIf: () => true })).toBe(7);
      expect(await rows()).toEqual([]);
    },
  );

  scenario('serialisable transactions that conflict succeed with retries', async ({ db, library, query }) => {
    const allHaveRead = barrier(4);
    let [attempts, hooks] = [0, 0];
    const deposit = () =>
      within(db.transaction({ isolation: 'serializable', retries: 20 }), async () => {
        attempts++;
        await db.afterCommit(() => hooks++);
        const [{ cents }] = await query("SELECT cents FROM accounts WHERE id = 'a'");
        await allHaveRead();
        await query(`UPDATE accounts SET cents = ${Number(cents) + 1} WHERE id = 'a'`);
      });
    await Promise.all([deposit(), deposit(), deposit(), deposit()]);
    expect(await library.observe("SELECT cents FROM accounts WHERE id = 'a'")).toEqual([{ cents: 1004 }]);
    expect(attempts).toBeGreaterThanOrEqual(7);
    expect(hooks).toBe(4);
  });

  scenario('a conflict that shows only at COMMIT is retried', async ({ db, tx, query, write, rows }) => {
    const [bothHaveRead, bothHaveWritten] = [barrier(2), barrier(2)];
    const firstHasCommitted = gate();
    let finished = 0;
    const addIfEmpty = async (id: string) => {
      const found = await query('SELECT id FROM notes');
      await bothHaveRead();
      if (found.length === 0) await write(id);
      await bothHaveWritten();
      if (id === 'b') await firstHasCommitted;
      finished++;
    };
    await Promise.all([
      tx(() => addIfEmpty('a'), { isolation: 'serializable' }).then(() => firstHasCommitted.open()),
      within(db.transaction({ isolation: 'serializable', retries: 1 }), () => addIfEmpty('b')),
    ]);
    expect(await rows()).toEqual(['a']);
    expect(finished).toBe(3);
  });

  scenario('a deadlock in the database is retried', async ({ db, library, query }) => {
    const bothHoldOne = barrier(2);
    const add = (id: string) => query(`UPDATE accounts SET cents = cents + 1 WHERE id = '${id}'`);
    const addToBoth = (first: string, second: string) =>
      within(db.transaction({ retries: 5 }), () =>
        add(first)
          .then(bothHoldOne)
          .then(() => add(second)),
      );
    await Promise.all([addToBoth('a', 'b'), addToBoth('b', 'a')]);
    expect(await library.observe('SELECT sum(cents)::int FROM accounts')).toEqual([{ sum: 3004 }]);
  });

  scenario('only the outermost call is retried, only so often, and only for a conflict', async (fixture) => {
    const { db, query } = fixture;
    const conflict = () => query("DO 'BEGIN RAISE serialization_failure; END'");
    const attemptsOf = async (body: () => unknown) => {
      const counted = jest.fn(async () => await body());
      await failureOf(within(db.transaction({ retries: 2 }), counted));
      return counted.mock.calls.length;
    };
    const inner = jest.fn(conflict);
    expect(await attemptsOf(() => within(db.transaction({ retries: 5 }), inner))).toBe(3);
    expect(inner).toHaveBeenCalledTimes(3);
    expect(await attemptsOf(() => conflict().catch(ignore))).toBe(3);
    expect(await attemptsOf(() => conflict().catch(() => Promise.reject(boom)))).toBe(3);
    expect(await attemptsOf(() => query('SELECT 1 / 0'))).toBe(1);
    expect(await attemptsOf(() => db.afterCommit(conflict))).toBe(1);
  });
}
