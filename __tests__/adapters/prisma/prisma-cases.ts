import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { abortOn, ContextVar, deadline, DeadlineError, detached, lock, within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { prismaDriver } from 'context-decorators/prisma';
import {
  CommitUnknownError,
  mayHaveCommitted,
  PoolExhaustedError,
  TransactionEndedError,
  TransactionRolledBackError,
  Transactions,
  transactional,
} from 'context-decorators/transactions';
import { gate } from '../../support/gate.js';
import { afterThisTest } from '../../support/servers-cleanup.js';
import { isFullRun } from '../../support/size.js';
import type { Fixture } from '../../transactions/contract/harness.js';
import type { Contract } from '../../transactions/contract/index.js';
import { boom, fail, failureOf, ignore, type Settings } from '../../transactions/support/fixture.js';
import { poolFor, prismaClient, prismaService, requireFrom, sqliteFile } from './generated-client.js';
import type { Database, Prisma, Project } from './generated-client.js';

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
export function prismaCases(contract: Contract, project: Project, database: Database, isOnPool: boolean) {
  const { is, survivesFailure } = contract;
  const isRust = project.endsWith('+library');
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
    const pool = isOnPool ? poolFor(project, url) : undefined;
    const prisma = await prismaClient(project, database, url, { pool, ...options });
    await use(prisma).finally(() => prisma.$disconnect().then(() => pool?.end()));
  }

  describe('queries', () => {
    scenarioIf(is('postgresql') && (project === '7' || isFullRun))(
      "a 'new' call fails at its caller's row, and never commits",
      async ({ tx, independent, write, rows }) => {
        const call = tx(() => write('a').then(() => independent(() => write('a'))));
        await expect(call).rejects.toMatchObject({ code: 'ERR_DEADLOCK' });
        await write('a');
        expect(await rows()).toEqual(['a']);
      },
      { maxWaitMs: 600 },
    );

    scenarioIf(is('postgresql') && (project === '7' || isFullRun))(
      "a 'suspend' call fails at its caller's row, and never commits",
      async ({ prisma, db, tx, write, rows }) => {
        const suspended = (body: () => unknown) =>
          within(db.transaction({ propagation: 'suspend' }), async () => await body());
        const writes = [
          () => prisma.note.create(note('a')),
          () => prisma.$executeRaw`INSERT INTO notes VALUES ('a')`,
          () => prisma.$transaction([prisma.note.create(note('a'))]),
        ];
        for (const again of writes) {
          const call = tx(() => write('a').then(() => suspended(again)));
          await expect(call).rejects.toMatchObject({ code: 'ERR_DEADLOCK' });
        }
        await write('a');

        const others = async () => {
          await expect(write('a')).rejects.toMatchObject({ code: 'P2002' });
          await prisma.$executeRaw`VACUUM notes`;
          await write('b');
        };
        await expect(tx(() => suspended(others).then(fail))).rejects.toBe(boom);
        expect(await rows()).toEqual(['a', 'b']);
      },
      { maxWaitMs: 600 },
    );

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

    scenario('parallel nested writes commit or roll back together', async ({ prisma, tx }) => {
      const addAll = () => Promise.all(['a', 'b', 'c'].map((id) => prisma.author.create(withPosts(id, id))));
      await expect(tx(() => addAll().then(fail))).rejects.toBe(boom);
      expect(await prisma.post.count()).toBe(0);
      await tx(addAll);
      expect([await prisma.author.count(), await prisma.post.count()]).toEqual([3, 3]);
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

    scenario("a batch from outside doesn't go with a transaction of the same tick", async (fixture) => {
      const { prisma, tx, rows } = fixture;
      const batch = (id: string) => prisma.$transaction([prisma.note.create(note(id)), prisma.note.count()]);
      let outside: Promise<unknown> | undefined;
      const call = tx(async () => {
        const inside = [prisma.note.findUnique({ where: { id: 'a' } }), batch('inside')];
        outside = detached(() => batch('outside'));
        await Promise.all(inside).then(fail);
      });
      await expect(call).rejects.toBe(boom);
      await outside;
      expect(await rows()).toEqual(['outside']);
    });

    scenario('the commit waits for a query that has started and that nobody awaits', async (fixture) => {
      const { prisma, db, tx, rows } = fixture;
      let seen: unknown;
      await tx(() => {
        void db.afterCommit(async () => (seen = await rows()));
        prisma.note.create(note('a')).catch(fail);
      });
      expect(seen).toEqual(['a']);
    });

    scenario('a query that detached is given runs outside', async ({ prisma, tx, rows }) => {
      let outside: PromiseLike<unknown> | undefined;
      const call = tx(async () => {
        outside = detached(() => prisma.note.create(note('a')));
        // SQLite's one connection is the transaction's until its end.
        if (!is('sqlite')) await outside;
        fail();
      });
      await expect(call).rejects.toBe(boom);
      await outside;
      expect(await rows()).toEqual(['a']);
    });

    scenarioIf(isFullRun && is('postgresql'))('a deadline ends the wait for a statement', async (fixture) => {
      const { tx, query, write, rows } = fixture;
      let isAnswered = false;
      const timer = setTimeout(() => (isAnswered = true), 3000);
      const slow = () => write('a').then(() => query('SELECT 1 FROM pg_sleep(3)'));
      await expect(within(deadline(200), () => tx(slow))).rejects.toThrow(DeadlineError);
      clearTimeout(timer);
      expect([isAnswered, await rows()]).toEqual([false, []]);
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

      const conflicts = [Object.assign(new Error('conflict'), { code: isOnPool ? '40001' : 'P2034' })];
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
        // On a pool of ours, the transaction that Prisma gives a nested write is a savepoint.
        const call = tx(() => half().catch(ignore));
        await (isOnPool ? call : expect(call).rejects.toThrow(TransactionRolledBackError));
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

    for (const when of ['before', 'after'])
      scenarioIf(is('postgresql') && !isRust && !isOnPool)(
        `a write that outlasts pg's query_timeout is not left for the next transaction, with the driver made ${when} $connect`,
        async ({ observer, tx, write, rows }) => {
          await withClient(observer.url, { poolSize: 1, pg: { query_timeout: 200 } }, async (prisma) => {
            if (when === 'after') await prisma.$connect();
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

    const ends = ['COMMIT', 'COMMIT; START TRANSACTION', "COMMIT; SIGNAL SQLSTATE '45000'"];
    for (const [index, end] of ends.entries()) {
      scenarioIf(is('mysql'))(`a procedure with ${end} is reported`, async (fixture) => {
        const { observer, tx, query, write, rows } = fixture;
        await observer.observe(`CREATE PROCEDURE commits${index}() BEGIN ${end}; END`);
        await observer.observe(`CREATE PROCEDURE idles${index}() DO 1`);
        await tx(() => query(`CALL idles${index}()`).then(() => write('a')));
        const call = tx(() =>
          query(`CALL commits${index}()`)
            .catch(ignore)
            .then(() => write('b')),
        );
        await expect(call).rejects.toThrow(CommitUnknownError);
        expect(await rows()).toEqual(['a']);
      });
    }

    scenarioIf(is('mysql'))(
      'a write to a MyISAM table is reported when it outlives a rollback',
      async (fixture) => {
        const { observer, tx, query, write, rows } = fixture;
        await observer.observe('CREATE TABLE journal (n int) ENGINE MyISAM');
        const journal = () => query('INSERT INTO journal VALUES (1)');
        const undone = () =>
          write('undone')
            .then(journal)
            .then(() => Promise.reject(new Error('undo')));
        await expect(tx(undone)).rejects.toThrow(CommitUnknownError);
        const call = tx(() => tx(undone, { propagation: 'savepoint' }).catch(ignore));
        await expect(call).rejects.toThrow(CommitUnknownError);
        await tx(() => write('a').then(journal));
        expect([await rows(), (await observer.observe('SELECT n FROM journal')).length]).toEqual([['a'], 3]);
      },
    );

    scenarioIf(is('mysql'))("a retry doesn't repeat a write to a MyISAM table", async (fixture) => {
      const { prisma, observer, tx, query } = fixture;
      await observer.observe('CREATE TABLE attempts (n int) ENGINE MyISAM');
      const add = (id: string) => prisma.account.update({ where: { id }, data: { cents: { increment: 1 } } });
      const holdsOne = [gate(), gate()];
      const outcomes = ['ab', 'ba'].map(([first, second], index) => {
        const body = async () => {
          await query('INSERT INTO attempts VALUES (1)');
          await add(first);
          holdsOne[index].open();
          await Promise.all(holdsOne);
          await add(second);
        };
        return tx(body, { retries: 1 }).catch(mayHaveCommitted);
      });
      expect((await Promise.all(outcomes)).sort()).toEqual([true, undefined]);
      expect(await observer.observe('SELECT n FROM attempts')).toHaveLength(2);
    });

    scenarioIf(is('mysql') && project === '7')(
      'a savepoint is refused on a client that connected before its driver',
      async ({ observer, rows }) => {
        await withClient(observer.url, {}, async (prisma) => {
          await prisma.$connect();
          const db = new Transactions(prismaDriver(prisma, { database }));
          const add = (id: string) => prisma.note.create(note(id));
          await within(db.transaction(), () => add('a'));
          const call = within(db.transaction(), () => add('b').then(() => prisma.$transaction([add('c')])));
          await expect(call).rejects.toThrow('before the client connects');
        });
        expect(await rows()).toEqual(['a']);
      },
    );

    scenarioIf(is('mysql'))(
      "the server's own isolation decides what a joined call may ask",
      async ({ observer }) => {
        await withClient(observer.url, { poolSize: 1 }, async (prisma) => {
          await prisma.$executeRawUnsafe('SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED');
          const db = new Transactions(prismaDriver(prisma, { database }));
          const call = within([db.transaction(), db.transaction({ isolation: 'repeatable read' })], ignore);
          await expect(call).rejects.toThrow('the enclosing transaction is read committed');
        });
      },
    );

    scenarioIf(!is('sqlite'))(
      "a model's read is refused under a lock that is newer than its snapshot",
      async (fixture) => {
        const { prisma, tx, rows } = fixture;
        const body = async () => {
          await prisma.note.count();
          await within(lock('notes'), async () => {
            await prisma.note.create(note('a'));
            await expect(prisma.note.findMany()).rejects.toThrow('snapshot');
          });
        };
        await tx(body, { isolation: 'repeatable read' });
        expect(await rows()).toEqual(['a']);
      },
    );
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

    scenarioIf(is('postgresql'))(
      "a local setting ends with Prisma's own transaction",
      async ({ prisma, tx }) => {
        const set = (name: string, value: string) =>
          prisma.$executeRaw`SELECT set_config(${name}, ${value}, true)`;
        const read = () =>
          prisma.$queryRaw`SELECT current_setting('app.tenant') || current_setting('app.all') AS seen`;
        await tx(async () => {
          await set('app.tenant', 'ann');
          const [, inside] = await prisma.$transaction([set('app.all', '+all'), read()]);
          expect([inside, await read()]).toEqual([[{ seen: 'ann+all' }], [{ seen: 'ann' }]]);
          await prisma.$transaction((inner) => inner.$executeRawUnsafe("SET LOCAL app.tenant = 'bob'"));
          expect(await read()).toEqual([{ seen: 'ann' }]);
        });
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

  describe('other clients', () => {
    scenario(
      'a second instance of a PrismaService is refused in a transaction',
      async ({ observer, rows }) => {
        const PrismaService = await prismaService(project, database);
        const pools = [1, 2, 3].map(() => (isOnPool ? poolFor(project, observer.url) : undefined));
        const [first, second, third] = pools.map((pool) => new PrismaService(observer.url, { pool }));
        const db = new Transactions(prismaDriver(first, { database }));
        prismaDriver(third, { database });
        try {
          await within(db.transaction(), async () => {
            for (const twin of [second, second.$extends({}), third]) {
              await expect(twin.note.create(note('a'))).rejects.toThrow('a second PrismaService');
              await expect(twin.$transaction([twin.note.create(note('a'))])).rejects.toThrow(
                'a second PrismaService',
              );
            }
            expect(await within(db.transaction({ propagation: 'suspend' }), () => second.note.count())).toBe(
              0,
            );
          });
          await second.note.create(note('b'));
          expect(await rows()).toEqual(['b']);
        } finally {
          for (const client of [first, second, third]) await client.$disconnect();
          for (const pool of pools) await pool?.end();
        }
      },
    );

    scenario("one for another tenant's database or schema is left alone", async ({ observer }) => {
      const PrismaService = await prismaService(project, database);
      const tenant = is('sqlite') ? await sqliteFile(project) : observer;
      const name = `tenant_${randomUUID().slice(0, 8)}`;
      if (is('sqlite')) afterThisTest(() => tenant.close());
      else await observer.observe(`CREATE SCHEMA ${name}`);
      const notes = is('sqlite') ? 'notes' : `${name}.notes`;
      await tenant.observe(`CREATE TABLE ${notes} (id varchar(191) PRIMARY KEY)`);
      const url = is('mysql') ? new URL(name, observer.url).href : tenant.url;
      const first = new PrismaService(observer.url, { poolSize: 1 });
      const [plain, routed] = [1, 2].map(() => new PrismaService(url, { poolSize: 1, schema: name }));
      afterThisTest(() => Promise.all([first, plain, routed].map((client) => client.$disconnect())));
      const [db, other] = [first, routed].map((each) => new Transactions(prismaDriver(each, { database })));

      const call = within(db.transaction(), async () => {
        await plain.$transaction((inner) => inner.note.create(note('a')));
        await plain.$transaction([plain.note.create(note('b')), plain.note.count()]);
        await within(other.transaction(), () => routed.note.create(note('c')));
        fail();
      });
      await expect(call).rejects.toBe(boom);
      expect(await tenant.observe(`SELECT id FROM ${notes}`)).toHaveLength(3);
    });

    scenarioIf(isOnPool)("Drizzle's prepared query isn't taken for one of Prisma's", async ({ observer }) => {
      const pool = poolFor(project, observer.url);
      await withClient(observer.url, { pool }, async (prisma) => {
        const db = new Transactions(prismaDriver(prisma, { database }));
        await prisma.note.count();
        // Older versions of pg add the values to the query's object, which Drizzle then sends again.
        const types = { getTypeParser: () => String };
        const query = { text: 'SELECT $1::text', rowMode: 'array', types, values: ['a'] };
        expect((await within(db.transaction(), () => pool.query(query, ['b']))).rows).toEqual([['b']]);
      }).finally(() => pool.end());
    });

    scenarioIf(is('postgresql'))(
      "one on a routed pool takes part in the pool's transaction, or is refused",
      async (fixture) => {
        const { observer, rows } = fixture;
        const pool = poolFor(project, observer.url);
        const onPool = new Transactions(pgDriver(pool));
        await withClient(observer.url, { pool }, async (prisma) => {
          const add = () => within(onPool.transaction(), () => prisma.note.create(note('a')).then(fail));
          if (!isRust) await expect(add()).rejects.toThrow('This Prisma client has no driver');
          const db = new Transactions(prismaDriver(prisma, { database }));
          if (isRust) return await expect(add()).rejects.toThrow('engineType');
          await expect(add()).rejects.toBe(boom);
          const call = within(db.transaction(), () =>
            pool.query("INSERT INTO notes VALUES ('b')").then(fail),
          );
          await expect(call).rejects.toBe(boom);
        }).finally(() => pool.end());
        expect(await rows()).toEqual([]);
      },
    );
  });

  scenarioIf(is('postgresql') && !isRust && !isOnPool)(
    'a connection carries no context',
    async ({ observer }) => {
      const request = new ContextVar<string>('request');
      const seen: unknown[] = [];
      // pg calls back from the socket's own context.
      const onConnect = (client: { query(sql: string, done: () => void): void }) =>
        new Promise<void>((resolve) =>
          client.query('SELECT 1', () => resolve(void seen.push(request.peek()))),
        );
      await withClient(observer.url, { pg: { onConnect } }, async (prisma) => {
        const db = new Transactions(prismaDriver(prisma, { database }));
        await within([request.provide('first'), db.transaction()], () =>
          within(db.transaction({ propagation: 'suspend' }), () => prisma.note.count()),
        );
      });
      expect(seen).toEqual([undefined, undefined]);
    },
  );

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

  scenario('prismaDriver refuses a client that lacks an unpublished member', async ({ observer }) => {
    await withClient(observer.url, {}, async (prisma) => {
      Object.assign(Reflect.get(prisma, '_engine') as object, { name: 'NewEngine' });
      expect(() => prismaDriver(prisma, { database })).toThrow('this version of Prisma has no _engine.name,');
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
