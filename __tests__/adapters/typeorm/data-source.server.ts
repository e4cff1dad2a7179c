import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { detached, within } from 'context-decorators';
import { mysqlDriver } from 'context-decorators/mysql';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import type { Pool as CallbackPool } from 'mysql2';
import type { Pool, PoolClient } from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import {
  QueryFailedError,
  type DataSource,
  type EntityManager,
  type InsertEvent,
  type QueryRunner,
} from 'typeorm';
import { gate } from '../../support/gate.js';
import { barrier } from '../../transactions/support/barrier.js';
import { DUPLICATE, messagesOf, type Contract } from '../../transactions/contract/harness.js';
import { boom, fail, failureOf, ignore } from '../../transactions/support/fixture.js';
import { callersFrame, ownTransactions } from '../orm-cases.js';
import { Account, dataSourceOf, dataSourceOn, isVersion1, Note, subscribed } from './subjects.server.js';

export function dataSourceCases(contract: Contract) {
  ownTransactions<EntityManager>(contract, (manager, body) => manager.transaction('SERIALIZABLE', body));
  if (isVersion1 || contract.is('postgresql')) callersFrame(contract);
  describe('save', () => saves(contract));
  describe('a query runner', () => runners(contract));
  describe('the data source', () => dataSources(contract));
}

function saves({ scenario, scenarioIf, is, survivesFailure }: Contract) {
  scenario(
    "outside ours is a transaction of ours, so a subscriber's hook waits for its commit",
    async (fixture) => {
      const { db, rows } = fixture;
      const manager = db.current() as EntityManager;
      const seen: string[][] = [];
      const afterInsert = async ({ entity }: InsertEvent<Note>) => {
        await db.afterCommit(async () => seen.push(await rows()));
        if (entity.id === 'undone') fail();
      };
      await subscribed(manager, { afterInsert }, async () => {
        await expect(manager.save(Note, { id: 'undone' })).rejects.toBe(boom);
        await manager.save(Note, { id: 'kept' });
      });
      expect(seen).toEqual([['kept']]);
    },
  );

  scenario(
    "lets a subscriber's transactional call join it, on a small pool",
    async ({ db, tx, query, rows }) => {
      const manager = db.current() as EntityManager;
      const afterInsert = ({ entity }: InsertEvent<Note>) =>
        tx(() => query(`INSERT INTO notes VALUES ('${entity.id}+')`));
      const ids = ['a', 'b', 'c', 'd'];
      await subscribed(manager, { afterInsert }, () =>
        Promise.all(ids.map((id) => manager.save(Note, { id }))),
      );
      expect(await rows()).toEqual(ids.flatMap((id) => [id, `${id}+`]));
    },
    { poolSize: 2, maxWaitMs: 2000 },
  );

  scenario('has its own data beside other saves', async ({ db, tx }) => {
    const manager = db.current() as EntityManager;
    const seen: Record<string, unknown> = {};
    const bothHaveBegun = barrier(2);
    const subscriber = {
      beforeInsert: ({ entity }: InsertEvent<Note>) => (entity.id === 'c' ? undefined : bothHaveBegun()),
      afterInsert: ({ entity, queryRunner }: InsertEvent<Note>) =>
        void (seen[entity.id] = queryRunner.data.by),
    };
    const save = (id: string, by?: string) => manager.save(Note, { id }, by ? { data: { by } } : {});
    await subscribed(manager, subscriber, () =>
      tx(() => Promise.all([save('a', 'ann'), save('b', 'bob')]).then(() => save('c'))),
    );
    expect(seen).toEqual({ a: 'ann', b: 'bob', c: undefined });
  });

  scenario(
    'outside ours keeps its data until the commit, and begins nothing if told not to',
    async ({ db }) => {
      const manager = db.current() as EntityManager;
      const seen: unknown[] = [];
      const afterTransactionCommit = ({ queryRunner }: { queryRunner: QueryRunner }) =>
        void seen.push(queryRunner.data);
      await subscribed(manager, { afterTransactionCommit }, async () => {
        await manager.save(manager.create(Note, { id: 'a' }), { data: { by: 'ann' } });
        await manager.save(Note, { id: 'b' }, { transaction: false });
        await manager.save(Note, []);
      });
      expect(seen).toEqual([{ by: 'ann' }]);
    },
  );

  scenario('sends no savepoint', async ({ db, tx }) => {
    const manager = db.current() as EntityManager;
    const sent: string[] = [];
    const beforeQuery = ({ query }: { query: string }) => void sent.push(query.split(' ')[0]);
    await subscribed(manager, { beforeQuery }, () => tx(() => manager.save(Note, { id: 'a' })));
    expect(sent).toEqual(['START', 'SELECT', 'INSERT', 'COMMIT']);
  });

  scenario('that fails halfway lets nothing commit, though the error is caught', async ({ db, tx, rows }) => {
    const manager = db.current() as EntityManager;
    const account = manager.create(Account, { id: 'd', cents: null });
    account.note = Promise.resolve(manager.create(Note, { id: 'd' }));
    const cascade = tx(() => manager.save(account).catch(ignore));
    expect(await messagesOf(cascade)).toMatch(/rolled back[^]*null/);
    const listener = subscribed(manager, { afterInsert: fail }, () =>
      tx(() => manager.save(Note, { id: 'a' }).catch(ignore)),
    );
    await expect(listener).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ROLLED_BACK', cause: boom });
    expect(await rows()).toEqual([]);
  });

  scenario('that a subscriber fails after any write lets nothing commit', async ({ db, tx, rows }) => {
    const manager = db.current() as EntityManager;
    const afterQuery = ({ query }: { query: string }) =>
      query.startsWith('INSERT') ? Promise.reject(boom) : undefined;
    const beforeInsert = ({ entity }: InsertEvent<Note>) =>
      entity.id === 'a' ? manager.save(Note, { id: 'nested' }).then(fail) : undefined;
    // On MySQL, TypeORM 0.3 doesn't wait for `afterQuery`, so that can't fail a save.
    const awaitsAfterQuery = isVersion1 || is('postgresql');
    for (const subscriber of awaitsAfterQuery ? [{ afterQuery }, { beforeInsert }] : [{ beforeInsert }]) {
      const call = subscribed(manager, subscriber, () =>
        tx(() => manager.save(Note, { id: 'a' }).catch(ignore)),
      );
      await expect(call).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ROLLED_BACK', cause: boom });
    }
    expect(await rows()).toEqual([]);
  });

  scenario(
    'that fails before it has written is like any failed statement',
    async ({ db, tx, write, rows }) => {
      const manager = db.current() as EntityManager;
      await subscribed(manager, { beforeInsert: fail }, () =>
        tx(() => expect(manager.save(Note, { id: 'a' })).rejects.toBe(boom)),
      );
      const call = tx(async () => {
        await write('kept');
        expect(await messagesOf(manager.save(Note, [{ id: 'b' }, { id: 'b' }]))).toMatch(DUPLICATE);
      });
      await (survivesFailure ? call : failureOf(call));
      expect(await rows()).toEqual(survivesFailure ? ['kept'] : []);
    },
  );

  scenario("shares neither its data nor its writes with a subscriber's own transaction", async (fixture) => {
    const { db, tx, independent, write, rows } = fixture;
    const manager = db.current() as EntityManager;
    const seen: Record<string, unknown> = {};
    const beforeInsert = async ({ entity, queryRunner }: InsertEvent<Note>) => {
      seen[entity.id] = queryRunner.data.by;
      if (entity.id === 'refused') await independent(() => manager.save(Note, { id: 'audit' })).then(fail);
    };
    const refused = () => manager.save(Note, { id: 'refused' }, { data: { by: 'ann' } });
    await subscribed(manager, { beforeInsert }, () => tx(() => refused().catch(() => write('kept'))));
    expect(seen).toEqual({ refused: 'ann', audit: undefined, kept: undefined });
    expect(await rows()).toEqual(['audit', 'kept']);
  });

  scenario('that nobody awaits is kept whole', async ({ db, tx, write, rows }) => {
    const manager = db.current() as EntityManager;
    const [isHalfway, hasReturned] = [gate(), gate()];
    const afterInsert = async ({ entity }: InsertEvent<Note>) => {
      if (entity.id !== 'first') return;
      isHalfway.open();
      await hasReturned;
      await write('second');
    };
    await subscribed(manager, { afterInsert }, () =>
      tx(async () => {
        void manager.save(Note, { id: 'first' });
        await isHalfway;
        setImmediate(hasReturned.open);
      }),
    );
    expect(await rows()).toEqual(['first', 'second']);
  });

  scenario('shows subscribers one runner, with its data, for the whole transaction', async ({ db, tx }) => {
    const manager = db.current() as EntityManager;
    const pending = new Map<QueryRunner, unknown[]>();
    const announced: unknown[] = [];
    const subscriber = {
      afterInsert: ({ queryRunner, entity }: InsertEvent<Note>) =>
        void pending.set(queryRunner, [
          ...(pending.get(queryRunner) ?? []),
          [entity.id, queryRunner.data.by],
        ]),
      afterTransactionCommit: ({ queryRunner }: { queryRunner: QueryRunner }) =>
        void announced.push(pending.get(queryRunner)),
    };
    await subscribed(manager, subscriber, () =>
      tx(async () => {
        await manager.save(Note, { id: 'a' }, { data: { by: 'ada' } });
        await manager.insert(Note, { id: 'b' });
      }),
    );
    expect(announced).toEqual([
      [
        ['a', 'ada'],
        ['b', undefined],
      ],
    ]);
  });

  scenarioIf(isVersion1 || is('postgresql'))("has the caller's frame in its error", async ({ db, tx }) => {
    async function openAccount() {
      await (db.current() as EntityManager).getRepository(Account).save({ id: 'd', cents: null });
    }
    expect((await failureOf(tx(openAccount))).stack).toContain('openAccount');
  });
}

/** As the documentation of NestJS has it. */
async function byHand(source: DataSource, body: (manager: EntityManager) => Promise<unknown>) {
  const runner = source.createQueryRunner();
  await runner.connect();
  await runner.startTransaction();
  try {
    await body(runner.manager);
    await runner.commitTransaction();
  } finally {
    if (runner.isTransactionActive) await runner.rollbackTransaction();
    await runner.release();
  }
}

function runners({ scenario, scenarioIf, is }: Contract) {
  scenario(
    "starts a savepoint inside ours, on the transaction's connection",
    async (fixture) => {
      const { db, tx, write, rows } = fixture;
      const source = dataSourceOf(db.current());
      const afterInsert = ({ manager, entity }: InsertEvent<Note>) =>
        manager.query(`INSERT INTO notes VALUES ('${entity.id} audited')`);
      const three = () =>
        Promise.allSettled([
          byHand(source, (manager) => manager.transaction((inner) => inner.save(Note, { id: 'a' }))),
          byHand(source, (manager) => manager.save(Note, { id: 'b' }).then(fail)),
          write('c'),
        ]);
      await subscribed(db.current(), { afterInsert }, async () => {
        await expect(tx(() => three().then(fail))).rejects.toBe(boom);
        expect(await rows()).toEqual([]);
        expect(await tx(three)).toMatchObject([
          { value: undefined },
          { reason: boom },
          { status: 'fulfilled' },
        ]);
      });
      expect(await rows()).toEqual(['a', 'a audited', 'c', 'c audited']);
    },
    { poolSize: 1 },
  );

  scenario('with a transaction that it started outside ours is refused inside', async ({ db, tx, rows }) => {
    await byHand(dataSourceOf(db.current()), async (manager) => {
      await expect(tx(() => manager.insert(Note, { id: 'apart' }))).rejects.toThrow(
        'taken outside the transaction',
      );
      await manager.save(Note, { id: 'kept' });
    });
    expect(await rows()).toEqual(['kept']);
  });

  scenario('that rolls back beside a new hook lets nothing commit', async ({ db, tx }) => {
    const announce = jest.fn();
    const failing = () => byHand(dataSourceOf(db.current()), () => db.afterCommit(announce).then(fail));
    await expect(tx(() => failing().catch(ignore))).rejects.toThrow('a hook was added');
    expect(announce).not.toHaveBeenCalled();
  });

  scenario('streams the rows of its own savepoint', async ({ db, tx }) => {
    await tx(() =>
      byHand(dataSourceOf(db.current()), async (manager) => {
        await manager.insert(Note, { id: 'a' });
        const stream = await manager.createQueryBuilder(Note, 'each').select('id').stream();
        expect(await stream.toArray()).toEqual([{ id: 'a' }]);
      }),
    );
  });

  scenario('rolls back at its release what it has left open', async ({ db, tx, write, rows }) => {
    await tx(async () => {
      const runner = dataSourceOf(db.current()).createQueryRunner();
      await runner.startTransaction();
      await runner.manager.insert(Note, { id: 'undone' });
      await runner.release();
      await expect(runner.query('SELECT 1')).rejects.toThrow('already released');
      await write('kept');
    });
    expect(await rows()).toEqual(['kept']);
  });

  scenario("can't end the transaction around it", async ({ db, tx, write, rows }) => {
    const runner = dataSourceOf(db.current()).createQueryRunner();
    const call = tx(() => write('a').then(() => runner.commitTransaction()));
    await expect(call).rejects.toThrow('has started no transaction');
    expect(await rows()).toEqual([]);
  });

  scenario(
    'fails the call if other work waits for its savepoint too long',
    async ({ db, tx, write, rows }) => {
      const call = tx(() => byHand(dataSourceOf(db.current()), () => write('a')));
      await expect(call).rejects.toThrow('for a savepoint to close');
      expect(await rows()).toEqual([]);
    },
    { maxWaitMs: 200 },
  );

  scenarioIf(isVersion1)('commits only its savepoint when it is disposed of', async (fixture) => {
    const { db, tx, rows } = fixture;
    const use = async (id: string) => {
      await using runner = dataSourceOf(db.current()).createQueryRunner();
      if (id !== 'plain') await runner.startTransaction();
      await runner.manager.insert(Note, { id });
    };
    await expect(tx(() => use('undone').then(fail))).rejects.toBe(boom);
    await tx(() => use('inside').then(() => use('plain')));
    await use('outside');
    expect(await rows()).toEqual(['inside', 'outside', 'plain']);
  });

  scenario('takes row locks inside ours', async ({ db, tx }) => {
    const accounts = (db.current() as EntityManager).getRepository(Account);
    const lock = () => accounts.findOne({ where: { id: 'a' }, lock: { mode: 'pessimistic_write' } });
    expect(await tx(lock)).toMatchObject({ cents: 1000 });
    await expect(lock()).rejects.toThrow('An open transaction is required');
  });

  scenario(
    'streams inside ours, with other statements between two reads',
    async ({ db, tx, add, write, rows }) => {
      const accounts = (db.current() as EntityManager).getRepository(Account);
      await tx(async () => {
        await add('b', 5);
        const stream = await accounts.createQueryBuilder('each').select('cents').orderBy('id').stream();
        let count = 0;
        for await (const { cents } of stream) await write(`${++count}: ${String(cents)}`);
      });
      expect(await rows()).toEqual(['1: 1000', '2: 1005', '3: 1000']);
    },
  );

  scenarioIf(is('postgresql'))(
    'lends its connection for COPY, as a part of the transaction',
    async (fixture) => {
      const { db, tx, savepoint, write, rows } = fixture;
      const connect = () => dataSourceOf(db.current()).createQueryRunner().connect() as Promise<PoolClient>;
      const copy = (client: PoolClient, id: string) =>
        pipeline(Readable.from([`${id}\n`]), client.query(copyFrom('COPY notes FROM STDIN')));
      let kept!: PoolClient;
      await expect(tx(async () => copy((kept = await connect()), 'undone').then(fail))).rejects.toBe(boom);
      await expect(copy(kept, 'late')).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ENDED' });
      await tx(async () => {
        const client = await connect();
        await Promise.all([savepoint(() => write('undone').then(fail)).catch(ignore), copy(client, 'kept')]);
      });
      expect(await rows()).toEqual(['kept']);
    },
  );

  scenario('that connected outside ours takes part in it all the same', async ({ db, tx, rows }) => {
    const runner = dataSourceOf(db.current()).createQueryRunner();
    await runner.connect();
    await expect(tx(() => runner.manager.save(Note, { id: 'undone' }).then(fail))).rejects.toBe(boom);
    await runner.manager.save(Note, { id: 'outside' });
    await runner.release();
    expect(await rows()).toEqual(['outside']);
  });

  scenario("takes a subscriber's hooks and writes with it when its savepoint rolls back", async (fixture) => {
    const { db, tx, query, rows } = fixture;
    const announce = jest.fn();
    const afterInsert = () =>
      query("INSERT INTO notes VALUES ('audit')").then(() => db.afterCommit(announce));
    const failing = () =>
      byHand(dataSourceOf(db.current()), (manager) => manager.save(Note, { id: 'a' }).then(fail));
    await subscribed(db.current(), { afterInsert }, () => tx(() => expect(failing()).rejects.toBe(boom)));
    expect([await rows(), announce.mock.calls]).toEqual([[], []]);
  });

  scenario(
    'loads a lazy relation after the end of the transaction() that read its entity',
    async (fixture) => {
      const { db, tx, write } = fixture;
      const find = () =>
        dataSourceOf(db.current()).transaction((manager) => manager.findOneByOrFail(Account, { id: 'a' }));
      const [account, heard] = [await find(), await subscribed(db.current(), {}, find)];
      expect(await tx(() => find().then((nested) => write('a').then(() => nested.note)))).toMatchObject({
        id: 'a',
      });
      expect([await account.note, await heard.note]).toMatchObject([{ id: 'a' }, { id: 'a' }]);
    },
  );

  scenario('loads a lazy relation where that is read', async ({ db, tx, write }) => {
    const accounts = (db.current() as EntityManager).getRepository(Account);
    const account = await tx(() => accounts.findOneByOrFail({ id: 'a' }));
    expect(await tx(() => write('a').then(() => account.note))).toMatchObject({ id: 'a' });
  });
}

function dataSources({ scenario, scenarioIf, is }: Contract) {
  async function using(source: DataSource, body: (source: DataSource) => Promise<void>) {
    try {
      await body(await source.initialize());
    } finally {
      await source.destroy();
    }
  }
  const covered = (source: DataSource) => new Transactions(typeormDriver(source));
  const undone = (db: Transactions, body: () => Promise<unknown>) =>
    expect(within(db.transaction(), () => body().then(fail))).rejects.toBe(boom);

  scenario('takes along what was made before the driver, but refuses a query runner', ({ observer, rows }) =>
    using(dataSourceOn(observer.url), async (source) => {
      const [notes, manager, runner] = [
        source.getRepository(Note),
        source.createEntityManager(),
        source.createQueryRunner(),
      ];
      await runner.connect();
      const db = covered(source);
      source.setOptions({ logging: ['schema'] });
      await undone(db, async () => {
        await notes.save({ id: 'a' });
        await manager.transaction((inner) => inner.save(Note, { id: 'b' }));
        await expect(runner.manager.insert(Note, { id: 'c' })).rejects.toThrow(
          'taken outside the transaction',
        );
      });
      await runner.manager.insert(Note, { id: 'outside' });
      await runner.release();
      expect(await rows()).toEqual(['outside']);
    }),
  );

  scenario('is the only one that takes part', ({ observer, db, rows }) =>
    using(dataSourceOn(observer.url), async (other) => {
      await undone(db, () => other.manager.save(Note, { id: 'a' }));
      expect(await rows()).toEqual(['a']);
    }),
  );

  scenario('may have several drivers', async ({ db, write, rows }) => {
    const source = dataSourceOf(db.current());
    await undone(covered(source), () => write('undone'));
    await undone(db, () =>
      within(covered(source).transaction(), (manager) => manager.save(Note, { id: 'joined' })),
    );
    expect(await rows()).toEqual([]);
  });

  scenario('has a pool that takes part, also one that another driver had first', ({ observer, rows }) =>
    using(dataSourceOn(observer.url), async (source) => {
      const { master, pool } = source.driver as unknown as { master?: Pool; pool: CallbackPool };
      const onPool = new Transactions<unknown>(master ? pgDriver(master) : mysqlDriver(pool));
      const db = covered(source);
      await undone(db, () =>
        (master ?? (pool.promise() as unknown as Pool)).query("INSERT INTO notes VALUES ('a')"),
      );
      await undone(onPool, () => source.manager.save(Note, { id: 'b' }));
      expect(await rows()).toEqual([]);
    }),
  );

  scenario('takes part again after it is destroyed and initialised anew', async ({ observer, rows }) => {
    const source = dataSourceOn(observer.url);
    const db = covered(source);
    await expect(within(db.transaction(), async () => {})).rejects.toThrow('Await its initialize() first');
    for (const id of ['a', 'b'])
      await using(source, () => undone(db, () => source.manager.save(Note, { id })));
    expect(await rows()).toEqual([]);
  });

  scenarioIf(is('mysql'))(
    'reads uncommitted rows where its own transaction asks for that',
    async (fixture) => {
      const source = dataSourceOf(fixture.db.current());
      const dirtyCount = () => source.transaction('READ UNCOMMITTED', (manager) => manager.count(Note));
      expect(await fixture.tx(() => fixture.write('a').then(() => detached(dirtyCount)))).toBe(1);
    },
  );

  scenarioIf(is('postgresql'))('reports a refused COMMIT as TypeORM does', async ({ db }) => {
    const call = dataSourceOf(db.current()).transaction((manager) =>
      manager.query('INSERT INTO deferred VALUES (1), (1)'),
    );
    const error = await failureOf(call);
    expect(error).toBeInstanceOf(QueryFailedError);
    expect(error).toMatchObject({ query: 'COMMIT', driverError: { code: '23505' } });
  });

  scenario('runs and reverts migrations', async ({ observer }) => {
    class Create1700000000000 {
      up = (runner: QueryRunner) => runner.query('CREATE TABLE migrated (id int)');
      down = (runner: QueryRunner) => runner.query('DROP TABLE migrated');
    }
    const source = dataSourceOn(observer.url, { migrations: [Create1700000000000], migrationsRun: true });
    covered(source);
    await using(source, async () => {
      expect(await observer.observe('SELECT * FROM migrated')).toEqual([]);
      await source.undoLastMigration();
      await expect(observer.observe('SELECT * FROM migrated')).rejects.toThrow('exist');
    });
  });

  scenario('reads from a replica outside a transaction, and from the primary inside', async (fixture) => {
    const { observer, network } = fixture;
    const replication = { master: { url: observer.url }, slaves: [{ url: network.url }] };
    await using(dataSourceOn(observer.url, { url: undefined, replication }), async (source) => {
      const db = covered(source);
      let replicaReads = 0;
      network.cutWhen((request) => void (replicaReads += Number(request.includes('notes'))));
      await undone(db, async () => {
        await source.manager.save(Note, { id: 'a' });
        expect([await source.manager.count(Note), replicaReads]).toEqual([1, 0]);
      });
      expect([await source.manager.count(Note), replicaReads]).toEqual([0, 1]);
    });
  });

  scenarioIf(isVersion1)('gives the default isolation', ({ observer }) =>
    using(dataSourceOn(observer.url, { isolationLevel: 'READ COMMITTED' }), async (source) => {
      const call = within(covered(source).transaction(), () => source.transaction('REPEATABLE READ', fail));
      await expect(call).rejects.toThrow('the enclosing transaction is read committed');
    }),
  );
}
