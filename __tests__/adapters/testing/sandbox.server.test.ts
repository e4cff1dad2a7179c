import { detached, within } from 'context-decorators';
import type { MysqlHandle } from 'context-decorators/mysql';
import { Transactions } from 'context-decorators/transactions';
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
import { drizzles, kyselys, mysql2, pg, pglite, prismaOn, releasedKysely } from './subjects.server.js';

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

  scenario(
    "a transaction's handle is refused after its end, and the plain one is no part of it",
    async (fixture) => {
      const { db, library, tx, write, seen } = fixture;
      const plain = db.current();
      const ended = await tx(() => ({ handle: db.current() }));
      expect(await messagesOf(library.insert(ended.handle, 'late'))).toContain('outlived its transaction');
      await tx(() => write('a').then(() => failureOf(library.insert(plain, 'a'))));
      expect(await seen()).toEqual(['a']);
    },
  );

  scenario('a write through the plain handle that a rollback takes with it is reported', async (fixture) => {
    const { box, db, library, tx, seen } = fixture;
    const plain = db.current();
    await failureOf(tx(() => library.insert(plain, 'a').then(fail)));
    await seen();
    await expect(box.rollback()).rejects.toThrow('a real database would have kept');
  });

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
    await expect(box.rollback()).rejects.toThrow('has ended on the server');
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

for (const database of [postgresql, mysql]) {
  const ownTransaction: Subject<EntityManager>['ownTransaction'] = (manager, body) =>
    manager.transaction(body);
  const kept: Subject<EntityManager>['kept'] = {
    ...typeormOn(database, false).kept,
    'a query builder'(manager, id) {
      const builder = manager.getRepository(Note).createQueryBuilder().insert().values({ id });
      return () => builder.execute();
    },
  };
  inSandbox('TypeORM', { ...typeormOn(database, false), ownTransaction, kept }, typeormCases);
  inSandbox('ambient TypeORM', typeormOn(database, true), typeormCases);
}

for (const subject of drizzles) inSandbox('Drizzle', subject);
for (const subject of kyselys) inSandbox('Kysely', subject);

for (const project of sized<Project[]>(['7'], ['7', '6-newest'])) {
  for (const database of ['postgresql', 'mysql', 'sqlite'] as const) {
    inSandbox(`Prisma ${project}`, prismaOn(project, database), ({ scenario }) => {
      scenario('a plain batch is all or nothing', async ({ db, seen }) => {
        const prisma = db.current() as Prisma;
        const batch = prisma.$transaction(['a', 'a'].map((id) => prisma.note.create({ data: { id } })));
        expect([await messagesOf(batch), await seen()]).toEqual([expect.stringMatching(DUPLICATE), []]);
      });
    });
  }
}

// Starting PGlite costs more than all the rest of this file.
if (isFullRun) inSandbox("0.1.0's PGlite driver", pglite());
inSandbox("0.1.0's Kysely driver", releasedKysely);
