import { pipeline } from 'node:stream/promises';
import { detached, within } from 'context-decorators';
import type { MysqlHandle } from 'context-decorators/mysql';
import { Transactions } from 'context-decorators/transactions';
import type { Pool } from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import QueryStream from 'pg-query-stream';
import type { EntityManager } from 'typeorm';
import { gate } from '../../support/gate.js';
import { eventually } from '../../support/servers.js';
import { isFullRun, sized } from '../../support/size.js';
import { DUPLICATE, messagesOf } from '../../transactions/contract/harness.js';
import { mysql, postgresql, type Subject } from '../../transactions/contract/index.js';
import { boom, fail, failureOf, ignore } from '../../transactions/support/fixture.js';
import type { Prisma, Project } from '../prisma/generated-client.js';
import { Account, Note, typeormOn } from '../typeorm/subjects.server.js';
import { likeADatabase, nothingForGood } from './cases.js';
import { suiteOf, type Suite } from './harness.js';
import {
  drizzles,
  kyselys,
  knexOnPg,
  mysql2,
  ownDriver,
  pg,
  pglite,
  prismaOn,
  releasedKysely,
} from './subjects.server.js';

function inSandbox<Handle>(name: string, subject: Subject<Handle>, more?: (suite: Suite) => void) {
  describe(`${name} on ${subject.database.kind}`, () => {
    const suite = suiteOf(subject as Subject<unknown>);
    likeADatabase(suite);
    nothingForGood(suite);
    more?.(suite);
  });
}

inSandbox('pg', pg, ({ scenario }) => {
  scenario(
    'before the first start, work reaches the database',
    async ({ tx, write, query, committed }) => {
      await tx(() => write('seed'));
      expect(await committed()).toEqual(['seed']);
      await query('DELETE FROM notes');
    },
    { isFresh: true },
  );

  scenario(
    "a start that isn't awaited lets nothing through, and is rolled back all the same",
    async ({ box, write }) => {
      void box.start();
      await expect(write('a')).rejects.toThrow('Await start()');
    },
    { isFresh: true },
  );

  scenario('a second start is refused, and a second rollback does nothing', async ({ box, write, seen }) => {
    await write('a');
    await expect(box.start()).rejects.toThrow('start() was called twice');
    expect(await seen()).toEqual(['a']);
    await Promise.all([box.rollback(), box.rollback(), box.start()]);
    expect(await seen()).toEqual([]);
  });

  scenario("a transaction's handle is refused after its end", async ({ db, library, tx }) => {
    const ended = await tx(() => ({ handle: db.current() }));
    expect(await messagesOf(library.insert(ended.handle, 'late'))).toContain('outlived its transaction');
  });

  scenario('the bare pool joins, and its late work stays in the sandbox', async (fixture) => {
    const { db, library, tx, seen } = fixture;
    const [pool, committed] = [db.current(), gate()];
    await failureOf(tx(() => library.insert(pool, 'undone').then(fail)));
    const { late } = await tx(() => ({ late: committed.then(() => library.insert(pool, 'late')) }));
    committed.open();
    await late;
    expect(await seen()).toEqual(['late']);
  });

  scenario('a borrowed connection begins, commits and rolls back', async ({ db, tx, seen }) => {
    const pool = db.current() as Pool;
    const borrow = async (id: string, end: string) => {
      const client = await pool.connect();
      const statements = [
        `INSERT INTO notes VALUES ('${id} first')`,
        'BEGIN',
        `INSERT INTO notes VALUES ('${id}')`,
      ];
      for (const sql of [...statements, end]) await client.query(sql);
      client.release();
    };
    await Promise.all([borrow('a', 'COMMIT'), borrow('b', 'ROLLBACK'), borrow('c', 'SELECT 1')]);
    await failureOf(tx(() => borrow('undone', 'COMMIT').then(fail)));
    expect(await seen()).toEqual(['a', 'a first', 'b first', 'c first']);
  });

  scenario('a stream and COPY work, outside a transaction too', async ({ db, tx, write, seen }) => {
    const pool = db.current() as Pool;
    const copyAndRead = async (id: string) => {
      const client = await pool.connect();
      await pipeline([`${id}\n`], client.query(copyFrom('COPY notes FROM STDIN')));
      const rows = client.query(new QueryStream('SELECT id FROM notes', [], { batchSize: 1 }));
      for await (const row of rows) await write(`${id} saw ${(row as { id: string }).id}`);
      client.release();
    };
    await copyAndRead('a');
    await tx(() => copyAndRead('b'));
    expect(await seen()).toEqual(['a', 'a saw a', 'b', 'b saw a', 'b saw a saw a', 'b saw b']);
  });

  scenario("afterBegin's local setting ends with each transaction", async ({ box, query }) => {
    const tenant = async () =>
      (await query("SELECT coalesce(current_setting('app.tenant', true), '') AS name"))[0].name;
    const afterBegin = (handle: unknown) =>
      (handle as Pool).query("SELECT set_config('app.tenant', $1, true)", ['ann']);
    const ann = new Transactions(box.driver, { afterBegin });
    expect([await within(ann.transaction(), tenant), await tenant()]).toEqual(['ann', '']);
  });

  scenario(
    "a 'new' call's local setting doesn't reach its caller",
    async ({ db, tx, independent, query }) => {
      const set = (name: string) =>
        (db.current() as Pool).query("SELECT set_config('app.tenant', $1, true)", [name]);
      const tenant = async () => (await query("SELECT current_setting('app.tenant') AS name"))[0].name;
      const names = await tx(async () => {
        await set('ann');
        return [await independent(() => set('bob').then(tenant)), await tenant()];
      });
      expect([...names, await tenant()]).toEqual(['bob', 'ann', '']);
    },
  );

  scenario("a rollback around 'new' isn't reported if no result can differ", async (fixture) => {
    const { box, tx, savepoint, independent, write, seen } = fixture;
    await failureOf(tx(() => independent(seen).then(fail)));
    await failureOf(tx(() => independent(() => write('fails').then(fail))));
    await tx(() => independent(() => write('a')).then(() => failureOf(savepoint(fail))));
    expect(await seen()).toEqual(['a']);
    await failureOf(tx(() => independent(() => write('never looked for')).then(fail)));
    await expect(box.rollback()).resolves.toBeUndefined();
  });

  scenario("'new' after a failed statement says why it can't run", async ({ tx, independent, query }) => {
    const call = tx(() => query('SELECT 1/0').catch(() => independent(ignore)));
    await expect(call).rejects.toThrow('a statement has failed in the transaction around this work');
  });

  scenario("a commit waits for a 'new' transaction that nobody awaited", async (fixture) => {
    const { tx, independent, write, seen } = fixture;
    const [entered, leave] = [gate(), gate()];
    let inner: Promise<unknown> | undefined;
    await tx(async () => {
      await write('a');
      inner = failureOf(independent(() => (entered.open(), leave.then(() => write('undone')).then(fail))));
      await entered;
      setImmediate(leave.open);
    });
    expect([await inner, await seen()]).toEqual([boom, ['a']]);
  });

  scenario(
    'waits that could never end fail, and say why',
    async ({ tx, independent, write, seen }) => {
      await expect(tx(() => detached(() => write('a')))).rejects.toThrow('must not wait for other work');

      const [entered, leave] = [gate(), gate()];
      let inner: Promise<string> | undefined;
      const outer = tx(() => {
        inner = messagesOf(independent(() => (entered.open(), leave.then(() => write('b')))));
        return entered;
      });
      expect(await messagesOf(outer)).toContain('must not wait for other work');
      leave.open();
      expect([await inner, await seen()]).toEqual([expect.stringContaining('outlived'), []]);
    },
    { maxWaitMs: 100 },
  );

  scenario(
    'rollback closes a connection that stays busy',
    async ({ box, library, query }) => {
      const stuck = failureOf(query('SELECT pg_sleep(100)'));
      const sleeping = "FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
      await eventually(async () => (await library.observe(`SELECT ${sleeping}`)).length > 0);
      await expect(box.rollback()).rejects.toThrow('still running 50 ms');
      await stuck;
      await library.observe(`SELECT pg_terminate_backend(pid) ${sleeping}`);
    },
    { maxWaitMs: 50 },
  );

  scenario('a lost connection fails its own test only', async ({ box, query, write, seen }) => {
    await failureOf(query('SELECT pg_terminate_backend(pg_backend_pid())'));
    await expect(write('a')).rejects.toThrow('has ended on the server');
    await expect(box.rollback()).rejects.toThrow('has ended on the server');
    await box.start();
    await write('b');
    expect(await seen()).toEqual(['b']);
  });
});

inSandbox('mysql2', mysql2, ({ scenario }) => {
  scenario('after the server has rolled everything back, no statement commits by itself', async (fixture) => {
    const { box, library, tx, query, write } = fixture;
    await library.observe("CREATE PROCEDURE give_up() BEGIN ROLLBACK; SIGNAL SQLSTATE '45000'; END");
    await failureOf(
      tx(async () => {
        await failureOf(query('CALL give_up()'));
        await tx(() => write('suspended'), { propagation: 'suspend' });
      }),
    );
    await expect(write('plain')).rejects.toThrow('has ended on the server');
    await expect(box.rollback()).rejects.toThrow('ended the transaction by itself');
  });

  scenario('a procedure that commits is reported', async ({ box, db, library }) => {
    await library.observe('CREATE PROCEDURE finish() COMMIT');
    await failureOf((db.current() as MysqlHandle).query('CALL finish()'));
    await expect(box.rollback()).rejects.toThrow('may have committed');
  });

  scenario('a conflict is retried', async ({ tx, query, write, seen }) => {
    let attempts = 0;
    const conflict = "SIGNAL SQLSTATE '40001' SET MYSQL_ERRNO = 1213";
    await tx(() => write(`${++attempts}`).then(() => (attempts > 1 ? [] : query(conflict))), { retries: 1 });
    expect(await seen()).toEqual(['2']);
  });

  scenario(
    'another Transactions on the same driver is in the sandbox too',
    async ({ client, write, seen }) => {
      await within(new Transactions(client.driver).transaction(), () => write('a'));
      expect(await seen()).toEqual(['a']);
    },
  );
});

function typeormCases({ scenario }: Suite) {
  scenario('a plain save is all or nothing, and fails with its own error', async ({ db, seen }) => {
    const manager = db.current() as EntityManager;
    const account = (id: string, cents: number | null) =>
      Object.assign(manager.create(Account, { id, cents }), {
        note: Promise.resolve(manager.create(Note, { id })),
      });
    await Promise.all([failureOf(manager.save(account('undone', null))), manager.save(account('a', 1))]);
    const error = await failureOf(manager.save(Account, { id: 'no cents', cents: null }));
    expect([error.name, await seen()]).toEqual(['QueryFailedError', ['a']]);
  });
}

for (const database of [postgresql, mysql]) inSandbox('TypeORM', typeormOn(database), typeormCases);
inSandbox('an adopted Knex', knexOnPg);
inSandbox('Prisma 7 on a pg pool', prismaOn('7', 'postgresql', true));
// They are thin layers on the pools above, so a quick run gives each one database.
for (const subject of sized(drizzles.slice(0, 1), drizzles)) inSandbox('Drizzle', subject);
for (const subject of sized(kyselys.slice(-1), kyselys)) inSandbox('Kysely', subject);

for (const project of sized<Project[]>(['7'], ['7', '6-newest'])) {
  for (const database of ['postgresql', 'mysql', 'sqlite'] as const) {
    inSandbox(`Prisma ${project}`, prismaOn(project, database), ({ scenario }) => {
      scenario("a model's read is no write", async ({ box, db, tx, seen }) => {
        const prisma = db.current() as Prisma;
        const suspended = () => tx(() => prisma.note.count(), { propagation: 'suspend' });
        expect(await tx(() => prisma.note.findMany(), { readOnly: true })).toEqual([]);
        const write = tx(() => prisma.note.create({ data: { id: 'a' } }), { readOnly: true });
        expect(await messagesOf(write)).toMatch(/read.only/);
        await failureOf(tx(() => suspended().then(fail)));
        expect(await seen()).toEqual([]);
        await expect(box.rollback()).resolves.toBeUndefined();
      });

      scenario('a plain batch is all or nothing', async ({ db, seen }) => {
        const prisma = db.current() as Prisma;
        const batch = prisma.$transaction(['a', 'a'].map((id) => prisma.note.create({ data: { id } })));
        expect([await messagesOf(batch), await seen()]).toEqual([expect.stringMatching(DUPLICATE), []]);
      });
    });
  }
}

// Starting PGlite costs more than all the rest of this file.
if (isFullRun) inSandbox('PGlite', pglite());
inSandbox("a user's driver that wraps pgDriver", releasedKysely);

inSandbox("a user's own driver", ownDriver, ({ scenario }) => {
  scenario('its plain handle is no part of a transaction, and a rollback says so', async (fixture) => {
    const { box, db, library, tx, write, seen } = fixture;
    const plain = db.current();
    await tx(() => write('a').then(() => failureOf(library.insert(plain, 'a'))));
    await failureOf(tx(() => library.insert(plain, 'b').then(fail)));
    expect(await seen()).toEqual(['a']);
    await expect(box.rollback()).rejects.toThrow('a real database would have kept');
  });
});
