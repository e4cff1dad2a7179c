/** What a sandbox does with every driver. */
import { deadline, DeadlineError, detached, within } from 'context-decorators';
import { TransactionRolledBackError, Transactions } from 'context-decorators/transactions';
import { flush, gate } from '../../support/gate.js';
import { DUPLICATE, messagesOf } from '../../transactions/contract/harness.js';
import { boom, fail, failureOf, ignore } from '../../transactions/support/fixture.js';
import type { Suite } from './harness.js';

export function likeADatabase({ subject, kind, scenario, scenarioIf }: Suite) {
  scenario('transactions and savepoints commit, fail and run their hooks', async (fixture) => {
    const { db, tx, savepoint, write, seen } = fixture;
    const log: string[] = [];
    const hooked = (id: string) => {
      void db.afterCommit(() => write(`${id} committed`));
      db.afterRollback(() => write(`${id} rolled back`));
      log.push(`${id} ${String(db.isActive)}`);
      return write(id);
    };
    await hooked('plain').then(flush);
    await tx(() => hooked('a').then(() => failureOf(savepoint(() => hooked('b').then(fail)))));
    await expect(tx(() => savepoint(() => hooked('c').then(fail)))).rejects.toBe(boom);
    expect(await seen()).toEqual([
      'a',
      'a committed',
      'b rolled back',
      'c rolled back',
      'plain',
      'plain committed',
    ]);
    expect(log).toEqual(['plain false', 'a true', 'b true', 'c true']);
  });

  scenario(
    'afterBegin, beforeCommit and local belong to each transaction',
    async ({ box, library, seen }) => {
      let count = 0;
      const db = new Transactions(box.driver, {
        afterBegin: (handle) => library.insert(handle, `${++count} began`),
      });
      const local = db.local(() => count);
      const call = (end: () => unknown) =>
        within(db.transaction(), () =>
          db.beforeCommit(() => library.insert(db.current(), `${String(local())} ends`).then(end)),
        );
      await call(ignore);
      await expect(call(fail)).rejects.toBe(boom);
      await call(ignore);
      expect([local(), await seen()]).toEqual([undefined, ['1 began', '1 ends', '3 began', '3 ends']]);
    },
  );

  scenario('a failed plain statement harms nothing', async ({ write, seen }) => {
    await write('a');
    const [duplicate] = await Promise.all([messagesOf(write('a')), write('b')]);
    expect(duplicate).toMatch(DUPLICATE);
    expect(await seen()).toEqual(['a', 'b']);
  });

  scenario(
    'a caught failure in a transaction has the outcome that it has on this database',
    async (fixture) => {
      const { tx, write, seen } = fixture;
      const call = tx(() => write('a').then(() => write('a').catch(ignore)));
      await (kind === 'postgresql' ? expect(call).rejects.toThrow(TransactionRolledBackError) : call);
      expect(await seen()).toEqual(kind === 'postgresql' ? [] : ['a']);
    },
  );

  scenario("concurrent work takes turns, so a rollback undoes nobody else's", async ({ tx, write, seen }) => {
    const job = async (n: number) => {
      const steps = () =>
        write(`${n} first`)
          .then(flush)
          .then(() => (n % 3 === 0 ? fail() : write(`${n} second`)));
      await (n % 3 === 2 ? steps() : tx(steps));
    };
    await Promise.allSettled([0, 1, 2, 3, 4, 5].map(job));
    expect(await seen()).toEqual([1, 2, 4, 5].flatMap((n) => [`${n} first`, `${n} second`]));
  });

  scenario(
    "detached work waits for the transaction that started it, and doesn't go with it",
    async (fixture) => {
      const { tx, write, seen } = fixture;
      let background: Promise<unknown> | undefined;
      const call = tx(async () => {
        background = detached(() => Promise.all([write('plain'), tx(() => write('own'))]));
        await write('undone');
        fail();
      });
      await expect(call).rejects.toBe(boom);
      await background;
      expect(await seen()).toEqual(['own', 'plain']);
    },
  );

  scenario("'suspend' runs outside, and fails alone", async ({ db, tx, write, seen }) => {
    const outside = <R>(body: () => R) => tx(body, { propagation: 'suspend' });
    await tx(async () => {
      await write('a');
      await outside(() => write(`active: ${String(db.isActive)}`));
      expect(await messagesOf(outside(() => write('a')))).toMatch(DUPLICATE);
    });
    expect(await seen()).toEqual(['a', 'active: false']);
  });

  scenario("'new' fails alone beside parallel work, where the real pool has room for it", async (fixture) => {
    const { db, client, tx, independent, write, seen } = fixture;
    if (client.driver.maxConnections === 1) {
      return await expect(tx(() => independent(ignore))).rejects.toThrow('the pool is exhausted');
    }
    await tx(() =>
      Promise.all([
        failureOf(independent(() => write('undone').then(flush).then(fail))),
        write('a').then(() => write('b')),
        independent(() => db.afterCommit(() => write('hook'))),
      ]),
    );
    expect(await seen()).toEqual(['a', 'b', 'hook']);
  });

  scenario("a rollback that takes a 'suspend' or 'new' call's write with it is reported", async (fixture) => {
    const { box, client, tx, savepoint, write, seen } = fixture;
    const propagations = ['suspend', 'new'] as const;
    for (const propagation of propagations.slice(0, client.driver.maxConnections)) {
      const failing = () => tx(() => write('kept in production'), { propagation }).then(fail);
      for (const call of [() => failureOf(tx(failing)), () => tx(() => failureOf(savepoint(failing)))]) {
        await call();
        expect(await seen()).toEqual([]);
        await expect(box.rollback()).rejects.toThrow('a real database would have kept');
        await box.start();
      }
    }
  });

  scenario('readOnly refuses a write, and ends with its transaction', async ({ tx, query, write, seen }) => {
    const options = { readOnly: true, isolation: 'serializable' } as const;
    expect(await tx(seen, options)).toEqual([]);
    expect(await messagesOf(tx(() => query("INSERT INTO notes VALUES ('no')"), options))).toMatch(
      /read.only/,
    );
    await write('a');
    expect(await seen()).toEqual(['a']);
  });

  scenarioIf(!subject.lacks?.includes('cancel'))(
    'a deadline cancels its own statement only',
    async (fixture) => {
      const { tx, query, write, seen } = fixture;
      const sleep = kind === 'mysql' ? 'SELECT SLEEP(100)' : 'SELECT pg_sleep(100)';
      const slow = tx(() => within(deadline(30), () => tx(() => write('undone').then(() => query(sleep)))));
      const [messages] = await Promise.all([messagesOf(slow), write('a')]);
      expect(messages).toContain('DeadlineError');
      expect(await seen()).toEqual(['a']);
    },
  );

  scenario('a deadline ends the wait for a turn', async ({ tx, write, seen }) => {
    const [entered, leave] = [gate(), gate()];
    const holder = tx(() => (entered.open(), leave.then(() => write('a'))));
    await entered;
    await expect(within(deadline(5), () => tx(() => write('late')))).rejects.toThrow(DeadlineError);
    leave.open();
    await holder;
    expect(await seen()).toEqual(['a']);
  });

  scenarioIf(kind === 'postgresql')('a deferred constraint is checked at each commit', async (fixture) => {
    const { tx, query } = fixture;
    const add = () => query('INSERT INTO deferred VALUES (1)');
    await tx(add);
    expect(await messagesOf(add())).toMatch(DUPLICATE);
    const log: string[] = [];
    const error = await failureOf(tx(() => add().then(() => log.push('inserted'))));
    expect([log, error.message]).toEqual([['inserted'], expect.stringMatching(DUPLICATE)]);
    expect(await query('SELECT id FROM deferred')).toHaveLength(1);
  });

  scenarioIf('ownTransaction' in subject)(
    "the library's own transaction commits and fails",
    async (fixture) => {
      const { db, library, tx, seen } = fixture;
      const own = async (id: string, end: () => unknown) =>
        await subject.ownTransaction?.(db.current(), async (handle) => {
          // As a queue or an event emitter would, which loses the async context.
          await detached(async () => await library.insert(handle, id));
          end();
        });
      await Promise.all([own('a', ignore), failureOf(own('undone', fail))]);
      expect(await seen()).toEqual(['a']);
      await failureOf(
        tx(() =>
          subject
            .ownTransaction?.(db.current(), (handle) =>
              Promise.resolve(library.insert(handle, 'b')).then(ignore),
            )
            .then(fail),
        ),
      );
      expect(await seen()).toEqual(['a']);
    },
  );
}

export function nothingForGood({ subject, kind, scenario }: Suite) {
  scenario(
    'what was kept before the first start is in the sandbox, in every test',
    async ({ box, db, library, query, seen }) => {
      const handle = db.current();
      const keepers = Object.values<NonNullable<typeof subject.kept>[string]>({
        ...subject.kept,
        handle: (_: unknown, id: string) => () => library.insert(handle, id),
      });
      const rounds = [0, 1].map(() => keepers.map((keep, n) => keep(handle, String(n), db)));
      expect(await query('SELECT id FROM notes')).toEqual([]);
      for (const uses of rounds) {
        await box.start();
        for (const use of uses) await use();
        expect(await seen()).toHaveLength(keepers.length);
        await box.rollback();
      }
    },
    { isFresh: true },
  );

  scenario('work that outlives its test is refused', async ({ box, db, library, tx, write, seen }) => {
    const handle = db.current();
    const [entered, leave] = [gate(), gate()];
    const open = messagesOf(
      tx(() =>
        write('a')
          .then(() => (entered.open(), leave))
          .then(() => write('b')),
      ),
    );
    await entered;
    const queued = [messagesOf(write('c')), messagesOf(tx(() => write('d')))];
    await flush();
    await box.rollback();
    const late = [messagesOf(library.insert(handle, 'e')), messagesOf(tx(() => write('f')))];
    const refusals = await Promise.all([...queued, ...late]);
    await box.start();
    leave.open();
    for (const messages of [...refusals, await open]) expect(messages).toContain('came after rollback()');
    expect(await seen()).toEqual([]);
  });

  scenario(
    "a transaction that outlives its test doesn't claim to have committed",
    async ({ box, tx, write }) => {
      await expect(tx(() => write('a').then(box.rollback))).rejects.toThrow(TransactionRolledBackError);
    },
  );

  scenario('a statement that would commit is refused', async ({ tx, query, write }) => {
    await write('a');
    const others =
      kind === 'mysql' ? ['TRUNCATE accounts', 'SET autocommit = 1', 'BEGIN'] : ['SELECT 1; END'];
    for (const sql of ['COMMIT', '/* why */ commit', ...others]) {
      expect(await messagesOf(query(sql))).toMatch(/sandbox: [\w ]+ is refused/);
      expect(await messagesOf(tx(() => query(sql)))).toContain("can't be sent");
    }
  });
}
