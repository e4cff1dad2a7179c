import { ContextVar, detached, lock, Mutex, within } from 'context-decorators';
import { Transactions } from 'context-decorators/transactions';
import { withHandle } from '../../transactions/support/with-handle.js';
import { gate } from '../../support/gate.js';
import { eventually, startPgBouncer } from '../../support/servers.js';
import { contractOf, messagesOf, type Contract, type Subject } from '../../transactions/contract/harness.js';
import { driverContract, postgresql } from '../../transactions/contract/index.js';
import { outcomes } from '../../transactions/contract/outcomes.js';
import { savepoints } from '../../transactions/contract/savepoints.js';
import type { TestDatabase } from '../../transactions/support/databases.js';
import { boom, codesOf, fail, ignore } from '../../transactions/support/fixture.js';
import { pgPool, POOLS, type Borrowed, type TestPool } from '../pools.js';

const ENDED = ['ERR_TRANSACTION_ENDED'];
const insert = (on: Pick<Borrowed, 'query'>, id: string) => on.query(`INSERT INTO notes VALUES ('${id}')`);

/** The handle is the user's own pool, which the tests never get from a transaction. */
function barePool(database: TestDatabase, open: (url: string, size: number) => TestPool): Subject<TestPool> {
  return {
    database,
    isOnBarePool: true,
    connect(url, size) {
      const pool = open(url, size);
      return {
        isIdle: () => pool.isIdle(),
        close: () => pool.close(),
        driver: withHandle(pool.driver(), pool),
        insert,
        query: (_pool, sql) => pool.query(sql),
      };
    },
  };
}

for (const { name, database, open } of POOLS) {
  driverContract(`a bare ${name} pool`, barePool(database, open), (contract) => {
    describe('borrowers', () => borrowers(contract));
    describe('sessions', () => sessions(contract));
  });
}

describe('a bare pg pool behind PgBouncer', () => {
  const behindPgBouncer: TestDatabase = {
    kind: 'postgresql',
    async open() {
      const observer = await postgresql.open();
      const database = new URL(observer.url).pathname.slice(1);
      const { url, port, stop } = await startPgBouncer({ port: observer.port as number, database });
      return { ...observer, url, port, close: () => stop().then(() => observer.close()) };
    },
  };
  const contract = contractOf(barePool(behindPgBouncer, pgPool) as Subject<unknown>);
  outcomes(contract);
  savepoints(contract);
  borrowers(contract);
});

const poolOf = ({ library }: { library: { driver: { handle: unknown } } }) =>
  library.driver.handle as TestPool;

/** Borrows a connection, sends each statement, and releases it. A name stands for the insert of that note. */
async function script(pool: TestPool, ...steps: string[]) {
  const borrowed = await pool.borrow();
  try {
    for (const step of steps) await (/^[A-Z]/.test(step) ? borrowed.query(step) : insert(borrowed, step));
  } finally {
    borrowed.release();
  }
}

function borrowers({ scenario, is }: Contract) {
  scenario("a borrower's transaction is a savepoint, and falls with its parent", async (fixture) => {
    const { tx, rows } = fixture;
    const pool = poolOf(fixture);
    await expect(tx(() => script(pool, 'BEGIN', 'a', 'COMMIT').then(fail))).rejects.toBe(boom);
    await tx(() =>
      script(pool, 'START TRANSACTION', 'undone', 'ROLLBACK;', 'plain', 'BEGIN', 'kept', 'COMMIT'),
    );
    expect(await rows()).toEqual(['kept', 'plain']);
  });

  scenario("parallel borrowers take turns, and one's rollback undoes no other work", async (fixture) => {
    const { tx, savepoint, write, rows } = fixture;
    const pool = poolOf(fixture);
    await tx(() =>
      Promise.all([
        script(pool, 'BEGIN', 'a', 'b', 'ROLLBACK'),
        script(pool, 'BEGIN', 'c', 'd', 'COMMIT'),
        savepoint(() => write('e').then(() => write('f'))),
        write('g').then(() => write('h')),
      ]),
    );
    expect(await rows()).toEqual(['c', 'd', 'e', 'f', 'g', 'h']);
  });

  scenario('statements that are queued behind a BEGIN are inside it, or fail with it', async (fixture) => {
    const { tx, rows } = fixture;
    const stronger = is('mysql')
      ? 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE'
      : 'SET TRANSACTION READ WRITE';
    await tx(async () => {
      const borrowed = await poolOf(fixture).borrow();
      await Promise.all([borrowed.query('BEGIN'), insert(borrowed, 'undone'), borrowed.query('ROLLBACK')]);
      await borrowed.query(stronger);
      const begin = borrowed.query(is('mysql') ? 'BEGIN' : 'BEGIN ISOLATION LEVEL SERIALIZABLE');
      const answers = [begin, insert(borrowed, 'refused'), borrowed.query('COMMIT')].map(messagesOf);
      expect(await Promise.all(answers)).toEqual(
        Array(3).fill(expect.stringContaining('needs serializable')),
      );
      await borrowed.query('ROLLBACK');
      await insert(borrowed, 'kept');
      borrowed.release();
    });
    expect(await rows()).toEqual(['kept']);
  });

  scenario('stronger isolation is refused after BEGIN too, and what is out of place', async (fixture) => {
    const pool = poolOf(fixture);
    await fixture.tx(async () => {
      const stronger = script(pool, 'BEGIN', 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');
      await expect(stronger).rejects.toThrow('needs serializable');
      for (const steps of [['COMMIT'], ['ROLLBACK'], ['BEGIN', 'BEGIN'], ['BEGIN', 'COMMIT AND CHAIN']]) {
        await expect(script(pool, ...steps)).rejects.toThrow("can't be sent");
      }
      await expect(pool.query('BEGIN')).rejects.toThrow("can't be sent");
    });
  });

  scenario(
    'a borrower that throws, and is released with its savepoint open, is rolled back',
    async (fixture) => {
      const { tx, write, rows } = fixture;
      await tx(async () => {
        await expect(script(poolOf(fixture), 'BEGIN', 'half', 'half')).rejects.toThrow(/duplicate/i);
        await script(poolOf(fixture), 'BEGIN', 'forgotten');
        await write('kept');
      });
      expect(await rows()).toEqual(['kept']);
    },
  );

  scenario(
    'a borrower that leaks with its savepoint open fails the call',
    async (fixture) => {
      const { tx, write, rows } = fixture;
      const call = tx(async () => {
        await write('a');
        const leaked = await poolOf(fixture).borrow();
        await leaked.query('BEGIN');
        await insert(leaked, 'half');
      });
      await expect(call).rejects.toThrow('was rolled back');
      expect(await rows()).toEqual([]);
    },
    { maxWaitMs: 200 },
  );

  scenario('a borrower is refused after its release, and after its transaction', async (fixture) => {
    const { tx, rows } = fixture;
    const pool = poolOf(fixture);
    const leaked = await tx(async () => {
      const released = await pool.borrow();
      released.release();
      expect(() => released.release()).toThrow('already been released');
      await expect(insert(released, 'released')).rejects.toThrow('has been released');
      return await pool.borrow();
    });
    expect(await codesOf(insert(leaked, 'late'))).toEqual(ENDED);
    expect(await codesOf(tx(() => insert(leaked, 'in another')))).toEqual(ENDED);
    expect(await codesOf(leaked.query('BEGIN'))).toEqual(ENDED);
    leaked.release();
    expect(await rows()).toEqual([]);
  });

  scenario('a borrower stays on its transaction, and works in a savepoint of that', async (fixture) => {
    const { tx, savepoint, independent, rows } = fixture;
    const use = (end: () => unknown, id: string) =>
      tx(async () => {
        const borrowed = await poolOf(fixture).borrow();
        await detached(() => insert(borrowed, `${id} detached`));
        await independent(() => insert(borrowed, `${id} in new`).then(fail)).catch(ignore);
        await savepoint(() => insert(borrowed, `${id} in savepoint`).then(fail)).catch(ignore);
        borrowed.release();
        end();
      });
    await expect(use(fail, 'undone')).rejects.toBe(boom);
    await use(ignore, 'kept');
    expect(await rows()).toEqual(['kept detached', 'kept in new']);
  });

  scenario(
    "a hook that is added while a borrower's savepoint is open never announces its rollback",
    async (fixture) => {
      const { db, tx } = fixture;
      const announce = jest.fn();
      const call = tx(async () => {
        const borrowed = await poolOf(fixture).borrow();
        await borrowed.query('BEGIN');
        await db.afterCommit(announce);
        await borrowed.query('ROLLBACK');
        borrowed.release();
      });
      await expect(call).rejects.toThrow('db.adopt()');
      expect(announce).not.toHaveBeenCalled();
    },
  );

  scenario(
    "a mutex around a statement in a borrower's transaction lasts until ours ends",
    async (fixture) => {
      const mutex = new Mutex();
      await fixture.tx(async () => {
        const borrowed = await poolOf(fixture).borrow();
        await borrowed.query('BEGIN');
        await within(mutex.hold(), () => insert(borrowed, 'a'));
        await borrowed.query('COMMIT');
        borrowed.release();
        expect(mutex.available).toBe(0);
      });
      expect(mutex.available).toBe(1);
    },
  );

  scenario('a connection that was taken before the transaction is refused inside it', async (fixture) => {
    const { tx, rows } = fixture;
    const older = await poolOf(fixture).borrow();
    await tx(async () => {
      await expect(insert(older, 'refused')).rejects.toThrow(/taken outside the transaction.*detached\(\)/);
      await detached(() => insert(older, 'detached'));
    });
    await insert(older, 'plain');
    older.release();
    expect(await rows()).toEqual(['detached', 'plain']);
  });
}

function sessions({ scenario, scenarioIf, is }: Contract) {
  const [take, give, isFree] = is('mysql')
    ? [
        (key: number) => `SELECT GET_LOCK('pool ${key}', 0)`,
        (key: number) => `SELECT RELEASE_LOCK('pool ${key}')`,
        (key: number) => `SELECT 1 FROM DUAL WHERE IS_FREE_LOCK('pool ${key}')`,
      ]
    : [
        (key: number) => `SELECT pg_try_advisory_lock(${key})`,
        (key: number) => `SELECT pg_advisory_unlock(${key})`,
        (key: number) => `SELECT 1 WHERE pg_try_advisory_xact_lock(${key})`,
      ];

  scenario("a session lock that a borrower couldn't give back doesn't stay in the pool", async (fixture) => {
    const { tx, observer } = fixture;
    const pool = poolOf(fixture);
    const outliving = await tx(async () => {
      const borrowed = await pool.borrow();
      await borrowed.query(take(3));
      return borrowed;
    });
    expect(await codesOf(outliving.query(give(3)))).toEqual(ENDED);
    outliving.release();
    await eventually(async () => (await observer.observe(isFree(3))).length > 0, 2000);
  });

  scenarioIf(is('postgresql'))('nor does one whose release met an aborted transaction', async (fixture) => {
    const call = fixture.tx(async () => {
      const borrowed = await poolOf(fixture).borrow();
      await borrowed.query(take(4));
      await borrowed
        .query('SELECT nothing')
        .catch(() => borrowed.query(give(4)).finally(() => borrowed.release()));
    });
    await expect(call).rejects.toThrow('aborted');
    await eventually(async () => (await fixture.observer.observe(isFree(4))).length > 0, 2000);
  });

  scenario(
    "an older connection's refused COMMIT leaves no transaction for the connection's next user",
    async (fixture) => {
      const { tx, write, rows } = fixture;
      for (const end of ['COMMIT', 'ROLLBACK']) {
        const older = await poolOf(fixture).borrow();
        await older.query('BEGIN');
        await insert(older, `before ${end}`);
        const ended = tx(() => older.query(end));
        if (end === 'COMMIT') await expect(ended).rejects.toThrow('taken outside the transaction');
        else await ended;
        older.release();
        await tx(() => write(`${end} a`).then(() => fixture.independent(() => write(`${end} b`))));
      }
      expect(await rows()).toEqual(['COMMIT a', 'COMMIT b', 'ROLLBACK a', 'ROLLBACK b']);
    },
    { poolSize: 2 },
  );

  scenario(
    "a second release by a connection's last holder doesn't take it from a transaction",
    async (fixture) => {
      const { tx, write, rows } = fixture;
      const pool = poolOf(fixture);
      const last = await pool.borrow();
      let outside: Promise<unknown> | undefined;
      const call = tx(async () => {
        await write('undone');
        last.release();
        outside = detached(() => insert(pool, 'kept'));
        await write('undone too')
          .then(() => write('and this'))
          .then(fail);
      });
      last.release();
      await expect(call).rejects.toBe(boom);
      await outside;
      expect(await rows()).toEqual(['kept']);
    },
    { poolSize: 1 },
  );

  scenario('a second driver and Transactions on the pool share the transaction', async (fixture) => {
    const { tx, rows } = fixture;
    const second = new Transactions<Borrowed>(poolOf(fixture).driver() as never);
    const body = () => within(second.transaction(), () => insert(second.current(), 'a'));
    await expect(tx(() => body().then(fail))).rejects.toBe(boom);
    await expect(within(second.transaction(), () => fixture.write('b').then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual([]);
  });

  scenario('what needs a session of its own is refused to a borrower', async (fixture) => {
    const pool = poolOf(fixture);
    const statements = is('mysql')
      ? ['SET SESSION sql_mode = DEFAULT', 'USE mysql']
      : [
          'LISTEN news',
          'SET search_path = public',
          "SELECT set_config('app.who', 'ann', false)",
          'SELECT 1; /* then */ RESET ALL',
        ];
    await fixture.tx(async () => {
      for (const sql of statements)
        await expect(script(pool, sql)).rejects.toThrow(/session of its own.*detached/);
      if (is('postgresql')) await script(pool, 'SET LOCAL lock_timeout = 5000', "SELECT 'LISTEN x; SET y'");
    });
  });

  scenario(
    'one session lock is refused to a second borrower, until the first has given it back',
    async (fixture) => {
      const pool = poolOf(fixture);
      await fixture.tx(async () => {
        const first = await pool.borrow();
        await first.query(take(1));
        await expect(script(pool, take(1))).rejects.toThrow('session of its own');
        await script(pool, take(2), give(2));
        await first.query(give(1));
        await script(pool, take(1), give(1));
        first.release();
      });
    },
  );

  scenario(
    "late work waits for the outcome, and only a transaction's first refusal is logged",
    async (fixture) => {
      const { tx, savepoint, write, rows } = fixture;
      const pool = poolOf(fixture);
      const logged = jest.spyOn(console, 'error').mockImplementation(ignore);
      try {
        const [released, due] = [gate(), gate()];
        let late: Promise<unknown>[] = [];
        await tx(() => void (late = [due.then(() => script(pool, 'BEGIN', 'after a commit', 'COMMIT'))]));
        const failing = tx(async () => {
          const { joining } = await savepoint(() => ({
            joining: released.then(() => insert(pool, 'undone')),
          }));
          released.open();
          await joining;
          late.push(
            ...[() => insert(pool, 'a'), () => pool.borrow()].map((use) => codesOf(due.then<unknown>(use))),
          );
          await write('undone too').then(fail);
        });
        await expect(failing).rejects.toBe(boom);
        due.open();
        expect([await Promise.all(late), await rows()]).toEqual([
          [undefined, ENDED, ENDED],
          ['after a commit'],
        ]);
        expect(logged.mock.calls).toEqual([
          [expect.objectContaining({ message: expect.stringContaining('detached()') as string })],
        ]);
      } finally {
        logged.mockRestore();
      }
    },
  );

  scenario(
    "a callback runs in its sender's context, and not in that of the call that opened the connection",
    async (fixture) => {
      const { db, tx, independent, rows } = fixture;
      const pool = poolOf(fixture);
      const user = new ContextVar<string>('user');
      const [isOpen, isDone] = [gate(), gate()];
      const opener = within(user.provide('ann'), () =>
        within(lock('opener'), () =>
          tx(() =>
            independent(ignore)
              .then(() => (isOpen.open(), isDone))
              .then(fail),
          ),
        ),
      );
      await isOpen;
      const seen = await within(
        user.provide('bob'),
        () =>
          new Promise((resolve) =>
            (pool.pool as { query(sql: string, callback: () => void): unknown }).query('SELECT 1', () => {
              const asked = within(lock('opener', { ifBusy: 'throw' }), () => 'entered').catch(() => 'busy');
              const inScope = [user.get(), db.isActive];
              resolve(insert(pool, 'saved').then(async () => [...inScope, await asked]));
            }),
          ),
      );
      isDone.open();
      await expect(opener).rejects.toBe(boom);
      expect([seen, await rows()]).toEqual([['bob', false, 'busy'], ['saved']]);
    },
    { poolSize: 2 },
  );
}
