import { within } from 'context-decorators';
import { Transactions } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import type { DataSource, EntityManager, InsertEvent, QueryRunner } from 'typeorm';
import { gate } from '../../support/gate.js';
import { DUPLICATE, messagesOf, type Contract } from '../../transactions/contract/harness.js';
import { boom, fail, failureOf, ignore } from '../../transactions/support/fixture.js';
import { callersFrame, ownTransactions } from '../orm-cases.js';
import { Account, dataSourceOf, dataSourceOn, isVersion1, Note, subscribed } from './subjects.server.js';

export function ambient(contract: Contract) {
  ownTransactions<EntityManager>(contract, (manager, body) => manager.transaction('SERIALIZABLE', body));
  if (isVersion1 || contract.is('postgresql')) callersFrame(contract);
  describe('save', () => saves(contract));
  describe('a query runner', () => runners(contract));
  describe('the data source', () => dataSources(contract));
}

function saves({ scenario, scenarioIf, is, survivesFailure }: Contract) {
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

function runners({ scenario, scenarioIf }: Contract) {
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

  scenario('stays in a transaction that it started outside ours', async ({ db, tx, write, rows }) => {
    const call = byHand(dataSourceOf(db.current()), async (manager) => {
      await tx(() => manager.save(Note, { id: 'undone' }).then(() => write('kept')));
      fail();
    });
    await expect(call).rejects.toBe(boom);
    expect(await rows()).toEqual(['kept']);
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

  scenario('takes row locks and no stream inside ours', async ({ db, tx }) => {
    const accounts = (db.current() as EntityManager).getRepository(Account);
    const lock = () => accounts.findOne({ where: { id: 'a' }, lock: { mode: 'pessimistic_write' } });
    expect(await tx(lock)).toMatchObject({ cents: 1000 });
    await expect(lock()).rejects.toThrow('An open transaction is required');
    await expect(tx(() => accounts.createQueryBuilder().stream())).rejects.toThrow('takes no stream');
  });

  scenario('loads a lazy relation where that is read', async ({ db, tx, write }) => {
    const accounts = (db.current() as EntityManager).getRepository(Account);
    const account = await tx(() => accounts.findOneByOrFail({ id: 'a' }));
    expect(await tx(() => write('a').then(() => account.note))).toMatchObject({ id: 'a' });
  });
}

function dataSources({ scenario, scenarioIf }: Contract) {
  async function using(source: DataSource, body: (source: DataSource) => Promise<void>) {
    try {
      await body(await source.initialize());
    } finally {
      await source.destroy();
    }
  }
  const ambientOn = (source: DataSource) => new Transactions(typeormDriver(source, { ambient: true }));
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
      const db = ambientOn(source);
      await undone(db, async () => {
        await notes.save({ id: 'a' });
        await manager.transaction((inner) => inner.save(Note, { id: 'b' }));
        await expect(runner.manager.insert(Note, { id: 'c' })).rejects.toThrow('made before typeormDriver');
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
    await undone(ambientOn(source), () => write('undone'));
    const explicit = new Transactions(typeormDriver(source));
    await undone(db, () => within(explicit.transaction(), (manager) => manager.save(Note, { id: 'kept' })));
    expect(await rows()).toEqual(['kept']);
  });

  scenario('runs and reverts migrations', async ({ observer }) => {
    class Create1700000000000 {
      up = (runner: QueryRunner) => runner.query('CREATE TABLE migrated (id int)');
      down = (runner: QueryRunner) => runner.query('DROP TABLE migrated');
    }
    const source = dataSourceOn(observer.url, { migrations: [Create1700000000000], migrationsRun: true });
    ambientOn(source);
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
      const db = ambientOn(source);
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
      const call = within(ambientOn(source).transaction(), () => source.transaction('REPEATABLE READ', fail));
      await expect(call).rejects.toThrow('the enclosing transaction is read committed');
    }),
  );
}
