import { setTimeout as sleep } from 'node:timers/promises';
import { abortOn, detached, within } from 'context-decorators';
import { prismaDriver } from 'context-decorators/prisma';
import {
  CommitUnknownError,
  PoolExhaustedError,
  TransactionEndedError,
  TransactionRolledBackError,
  Transactions,
  transactional,
} from 'context-decorators/transactions';
import { gate } from '../../support/gate.js';
import { isFullRun } from '../../support/size.js';
import type { Fixture } from '../../transactions/contract/harness.js';
import type { Contract } from '../../transactions/contract/index.js';
import { boom, fail, failureOf, ignore, type Settings } from '../../transactions/support/fixture.js';
import { prismaClient, requireFrom, type Database, type Prisma, type Project } from './generated-client.js';

export type Hook = (operation: { args: unknown; query: (args: unknown) => Promise<unknown> }) => unknown;

const RELATIONS = [
  'CREATE TABLE IF NOT EXISTS authors (id varchar(191) PRIMARY KEY)',
  'CREATE TABLE IF NOT EXISTS posts (id varchar(191) PRIMARY KEY, author_id varchar(191) NOT NULL)',
  'DELETE FROM posts',
  'DELETE FROM authors',
];

const note = (id: string) => ({ data: { id } });
const withPosts = (id: string, ...posts: string[]) => ({
  data: { id, posts: { create: posts.map((post) => ({ id: post })) } },
});

/** What the contract doesn't know of: Prisma's extensions, nested writes, options and limits. */
export function prismaCases(contract: Contract, project: Project, database: Database) {
  const { is, survivesFailure } = contract;
  type Body = (fixture: Fixture & { prisma: Prisma }) => Promise<void>;
  const scenarioIf = (condition: boolean) => (name: string, body: Body, settings?: Settings) =>
    contract.scenarioIf(condition)(
      name,
      async (fixture) => {
        for (const sql of RELATIONS) await fixture.observer.observe(sql);
        await body({ ...fixture, prisma: fixture.db.current() as Prisma });
      },
      settings,
    );
  const scenario = scenarioIf(true);

  async function withClient(url: string, options: object, use: (prisma: Prisma) => Promise<void>) {
    const prisma = await prismaClient(project, database, url, { ...options });
    await use(prisma).finally(() => prisma.$disconnect());
  }

  describe('queries', () => {
    scenario('nested writes and the fluent API take part', async ({ prisma, tx }) => {
      const postsOfAnn = prisma.author.findUnique({ where: { id: 'ann' } }).posts();
      const call = tx(async () => {
        expect(await prisma.author.create(withPosts('ann', 'one')).posts()).toMatchObject([{ id: 'one' }]);
        expect(await postsOfAnn).toMatchObject([{ id: 'one' }]);
        fail();
      });
      await expect(call).rejects.toBe(boom);
      expect([await prisma.author.count(), await prisma.post.count()]).toEqual([0, 0]);
    });

    scenario('lookups of one tick are not batched across transactions', async ({ prisma, tx, write }) => {
      const find = async () => await prisma.note.findUnique({ where: { id: 'a' } });
      let outside: Promise<unknown> | undefined;
      const call = tx(async () => {
        await write('a');
        outside = detached(find);
        expect(await Promise.all([find(), find()])).toEqual([{ id: 'a' }, { id: 'a' }]);
        fail();
      });
      await expect(call).rejects.toBe(boom);
      expect(await outside).toBeNull();
    });

    scenario('a query that a method returns without awaiting it takes part', async ({ prisma, db, rows }) => {
      const undo = { rollbackIf: () => true };
      class Notes {
        @transactional(() => db, undo)
        async add(id: string) {
          return prisma.note.create(note(id));
        }
      }
      expect(await new Notes().add('a')).toEqual({ id: 'a' });
      await within(db.transaction(undo), () => prisma.note.create(note('b')));
      expect(await rows()).toEqual([]);
    });

    scenario('a query that was built outside runs again in a retry, and only there', async (fixture) => {
      const { prisma, tx, rows } = fixture;
      const queries = [
        prisma.note.create(note('a')),
        prisma.$extends({}).note.create(note('b')),
        prisma.$executeRaw`INSERT INTO notes VALUES (${'c'})`,
        prisma.author.create(withPosts('ann', 'one')).posts(),
      ];
      const runAll = () => Promise.all(queries);
      await expect(tx(() => runAll().then(fail))).rejects.toBe(boom);
      await runAll();
      expect(await rows()).toEqual([]);

      const conflicts = [Object.assign(new Error('conflict'), { code: 'P2034' })];
      const body = async () => {
        await tx(runAll, { propagation: 'savepoint' });
        await runAll();
        if (conflicts.length > 0) throw conflicts.pop() as Error;
      };
      await tx(body, { retries: 1 });
      await tx(runAll);
      expect([await rows(), await prisma.post.count()]).toEqual([['a', 'b', 'c'], 1]);
    });

    scenario('a query that a savepoint undid runs again in the next', async ({ prisma, tx, rows }) => {
      const query = prisma.note.create(note('a'));
      await tx(async () => {
        await prisma.$transaction(() => query.then(fail)).catch(ignore);
        await prisma.$transaction(() => query.finally(ignore));
      });
      expect(await rows()).toEqual(['a']);
    });

    scenario("a failure is Prisma's own error, with the caller in its stack as outside", async (fixture) => {
      const { prisma, tx, write } = fixture;
      await write('a');
      async function addAgain() {
        await prisma.note.create(note('a'));
      }
      const [outside, inside] = [await failureOf(addAgain()), await failureOf(tx(addAgain))];
      expect(inside).toMatchObject({ name: 'PrismaClientKnownRequestError', code: 'P2002' });
      expect([outside.stack, inside.stack]).toEqual(Array(2).fill(expect.stringContaining('addAgain')));
    });

    scenario('a caught "record not found" lets the rest commit', async ({ prisma, tx, write, rows }) => {
      await tx(async () => {
        const missing = prisma.account.update({ where: { id: 'nobody' }, data: { cents: 1 } });
        await expect(missing).rejects.toMatchObject({ code: 'P2025' });
        await write('a');
      });
      expect(await rows()).toEqual(['a']);
    });

    scenario('half of a nested write whose failure is caught is never kept', async ({ prisma, tx }) => {
      const halves = [
        () => prisma.author.create(withPosts('ann', 'one', 'one')),
        () => prisma.author.create({ data: { id: 'ann', posts: { connect: { id: 'missing' } } } }),
      ];
      for (const half of halves) {
        await expect(tx(() => half().catch(ignore))).rejects.toThrow(TransactionRolledBackError);
        await tx(() => prisma.$transaction([half()]).catch(ignore));
      }
      expect(await prisma.author.count()).toBe(0);
    });

    scenarioIf(survivesFailure)(
      'a caught duplicate that only links to a row harms nothing',
      async (fixture) => {
        const { prisma, tx } = fixture;
        await prisma.author.create(note('ann'));
        const add = () => prisma.post.create({ data: { id: 'one', author: { connect: { id: 'ann' } } } });
        await tx(() => add().then(add).catch(ignore));
        expect(await prisma.post.count()).toBe(1);
      },
    );

    scenarioIf(is('postgresql') && !project.endsWith('+library'))(
      "a write that outlasts pg's query_timeout, as its ROLLBACK does, is not left for the next transaction",
      async ({ observer, tx, write, rows }) => {
        await withClient(observer.url, { poolSize: 1, pg: { query_timeout: 200 } }, async (prisma) => {
          const db = new Transactions(prismaDriver(prisma, { database }));
          const waitForKey = () =>
            within(db.transaction(), () => prisma.note.create(note('a')).catch(ignore));
          const failure = await tx(() => write('a').then(() => failureOf(waitForKey())), {
            rollbackIf: () => true,
          });
          expect(failure).toBeInstanceOf(TransactionRolledBackError);
          await within(db.transaction(), () => prisma.note.create(note('b')));
        });
        expect(await rows()).toEqual(['b']);
      },
    );

    scenarioIf(is('mysql'))('a procedure that commits is reported', async (fixture) => {
      const { observer, tx, query, write, rows } = fixture;
      await observer.observe('CREATE PROCEDURE commits() COMMIT; CREATE PROCEDURE idles() DO 1');
      await tx(() => query('CALL idles()').then(() => write('a')));
      const call = tx(() =>
        query('CALL commits()')
          .catch(ignore)
          .then(() => write('b')),
      );
      await expect(call).rejects.toThrow(CommitUnknownError);
      expect(await rows()).toEqual(['a']);
    });
  });

  describe('extensions', () => {
    scenario('each runs once, and its own queries take part', async ({ prisma, tx, rows }) => {
      let audits = 0;
      const create: Hook = async ({ args, query }) => {
        const result = await query(args);
        await prisma.note.create(note(`audit ${++audits}`));
        return result;
      };
      const audited = prisma.$extends({ query: { note: { create } } });
      await expect(tx(() => audited.note.create(note('a')).then(fail))).rejects.toBe(boom);
      await tx(() => audited.$transaction((inner) => inner.note.create(note('b'))));
      expect(await rows()).toEqual(['audit 2', 'b']);
    });

    scenario(
      'one that puts each query in a batch, as for row-level security, takes part',
      async (fixture) => {
        const { prisma, tx, rows } = fixture;
        const $allOperations: Hook = async ({ args, query }) =>
          (await prisma.$transaction([prisma.$queryRawUnsafe('SELECT 1'), query(args)]))[1];
        const secured = prisma.$extends({ query: { $allModels: { $allOperations } } });
        await expect(tx(() => secured.note.create(note('a')).then(fail))).rejects.toBe(boom);
        expect(await tx(() => secured.note.create(note('b')))).toEqual({ id: 'b' });
        await secured.note.create(note('c'));
        expect(await rows()).toEqual(['b', 'c']);
      },
    );

    scenario('two drivers on one client share transactions, and keep their handles', async (fixture) => {
      const { prisma, db, tx, rows } = fixture;
      const extended = prisma.$extends({});
      const other = new Transactions(prismaDriver(extended, { database }));
      const inner = () =>
        within(other.transaction(), async (handle) => {
          expect([handle === extended, other.current() === extended, db.current() === prisma]).toEqual([
            true,
            true,
            true,
          ]);
          await handle.note.create(note('a'));
        });
      await expect(tx(() => inner().then(fail))).rejects.toBe(boom);
      expect(await rows()).toEqual([]);
    });

    scenarioIf(project === '7' && is('postgresql'))(
      'reads in a transaction skip the replicas',
      async (fixture) => {
        const { prisma, observer, tx, write } = fixture;
        const { readReplicas } = requireFrom(project, '@prisma/extension-read-replicas') as {
          readReplicas: (options: { replicas: Prisma[] }) => unknown;
        };
        await withClient(observer.url, {}, async (replica) => {
          const client = prisma.$extends(readReplicas({ replicas: [replica] }));
          const find = () => client.note.findUnique({ where: { id: 'a' } });
          expect(await tx(() => write('a').then(find))).toEqual({ id: 'a' });
        });
      },
    );
  });

  describe('$transaction', () => {
    scenario('a batch fails alone, and one that is sent again runs again', async (fixture) => {
      const { prisma, tx, write, rows } = fixture;
      const batch = [prisma.note.create(note('a')), prisma.note.create(note('b'))];
      await tx(async () => {
        await write('b');
        await expect(prisma.$transaction(batch)).rejects.toMatchObject({ code: 'P2002' });
        expect(await prisma.note.count()).toBe(1);
        await prisma.$executeRawUnsafe('DELETE FROM notes');
        expect(await prisma.$transaction(batch)).toEqual([{ id: 'a' }, { id: 'b' }]);
      });
      expect(await rows()).toEqual(['a', 'b']);
    });

    scenario('a batch of anything but queries is refused', async ({ prisma, tx, rows }) => {
      const call = tx(() => prisma.$transaction([prisma.note.create(note('a')), Promise.resolve()]));
      await expect(call).rejects.toThrow('expected an array of Prisma queries');
      expect(await rows()).toEqual([]);
    });

    scenario('a transactional call inside it joins it', async ({ prisma, tx, write, rows }) => {
      await expect(prisma.$transaction(() => tx(() => write('a')).then(fail))).rejects.toBe(boom);
      expect(await rows()).toEqual([]);
    });

    scenario(
      "the callback's client stays with it in any async context, and ends with it",
      async (fixture) => {
        const { prisma, rows } = fixture;
        let kept = prisma;
        const call = prisma.$transaction(async (inner) => {
          kept = inner;
          await detached(async () => await inner.note.create(note('a')));
          // Before version 7, Prisma gives this client no $transaction.
          if (project === '7') await detached(() => inner.$transaction([inner.note.create(note('b'))]));
          expect(await prisma.note.count()).toBe(project === '7' ? 2 : 1);
          fail();
        });
        await expect(call).rejects.toBe(boom);
        await expect(kept.note.create(note('late'))).rejects.toThrow(TransactionEndedError);
        expect(await rows()).toEqual([]);
      },
    );

    scenario('a timeout that it was given rolls it back', async ({ prisma, write, rows }) => {
      const call = prisma.$transaction(() => write('a').then(() => gate()), { timeout: 30 });
      await expect(call).rejects.toThrow('ran past its timeout of 30 ms');
      expect(await rows()).toEqual([]);
    });

    scenario("the client's time limits don't end a long body", async ({ observer, rows }) => {
      const [options, bodyMs] = isFullRun
        ? [{}, 6000]
        : [{ transactionOptions: { timeout: 1, maxWait: 1 } }, 20];
      await withClient(observer.url, options, async (prisma) => {
        const db = new Transactions(prismaDriver(prisma, { database }));
        await within(db.transaction(), () => sleep(bodyMs).then(() => prisma.note.create(note('a'))));
      });
      expect(await rows()).toEqual(['a']);
    });

    scenarioIf(is('postgresql'))("its isolationLevel holds, or else the client's", async ({ observer }) => {
      const options = { transactionOptions: { isolationLevel: 'RepeatableRead' } };
      await withClient(observer.url, options, async (prisma) => {
        const db = new Transactions(prismaDriver(prisma, { database }));
        const level = async () =>
          (await prisma.$queryRawUnsafe('SHOW transaction_isolation'))[0].transaction_isolation;
        const asking = (isolationLevel: string) => prisma.$transaction(level, { isolationLevel });
        expect(await asking('Serializable')).toBe('serializable');
        expect(await within(db.transaction(), () => asking('RepeatableRead'))).toBe('repeatable read');
        await expect(within(db.transaction(), () => asking('Serializable'))).rejects.toThrow(
          'needs serializable',
        );
        await expect(asking('Snapshot')).rejects.toThrow('isolationLevel');
      });
    });

    scenario('one that began before there was a driver is left alone', async ({ observer, rows }) => {
      await withClient(observer.url, {}, async (prisma) => {
        const call = prisma.$transaction(async (inner) => {
          prismaDriver(prisma, { database });
          await inner.note.create(note('a'));
          fail();
        });
        await expect(call).rejects.toBe(boom);
      });
      expect(await rows()).toEqual([]);
    });
  });

  describe("SQLite's one connection", () => {
    const onSqlite = scenarioIf(is('sqlite'));

    onSqlite(
      'a plain statement waits for it up to maxWaitMs, or an abort',
      async ({ tx, write, rows }) => {
        const controller = new AbortController();
        await tx(async () => {
          await expect(detached(() => write('late'))).rejects.toThrow(PoolExhaustedError);
          const aborted = detached(() => within(abortOn(controller.signal), () => write('aborted')));
          setImmediate(() => controller.abort(boom));
          await expect(aborted).rejects.toBe(boom);
          await write('a');
        });
        expect(await rows()).toEqual(['a']);
      },
      { maxWaitMs: 100 },
    );

    onSqlite('a plain write never joins a plain nested write that fails', async ({ prisma, write, rows }) => {
      const ids = ['a', 'b', 'c', 'd'];
      const failing = (id: string) => failureOf(prisma.author.create(withPosts(id, 'one', 'one')));
      await Promise.all(ids.flatMap((id) => [failing(id), write(id)]));
      expect([await rows(), await prisma.author.count()]).toEqual([ids, 0]);
    });
  });

  scenario('prismaDriver refuses a wrong client or database', async ({ prisma }) => {
    const make = (client: unknown, options?: unknown) => () =>
      prismaDriver(client as Prisma, options as never);
    const other = is('mysql') ? 'sqlite' : 'mysql';
    expect(make(prisma, { database: other })).toThrow(
      `'${other}', but the client was generated for '${database}'`,
    );
    expect(make(prisma, { database: 'postgres' })).toThrow('expected database to be one of');
    expect(make(prisma)).toThrow('expected database to be');
    expect(make({ $transaction: ignore, $connect: ignore }, { database })).toThrow('expected a PrismaClient');
    await prisma.$transaction(async (inner) =>
      expect(make(inner, { database })).toThrow('expected a PrismaClient'),
    );
  });
}
