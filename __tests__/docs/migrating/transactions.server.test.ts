/** Runs what docs/migrating.md says of `@nestjs-cls/transactional` and typeorm-transactional. */
import * as cls from '@nestjs-cls/transactional';
import { within } from 'context-decorators';
import { Transactions } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import { DataSource, EntitySchema } from 'typeorm';
import * as patching from 'typeorm-transactional';
import { flush, gate } from '../../support/gate.js';
import { sharedDatabase } from '../../support/servers-shared.js';
import { nestjsCls, ours, typeormTransactional, type Body, type Library } from './libraries.server.js';

const Note = new EntitySchema<{ id: string }>({
  name: 'notes',
  columns: { id: { type: 'text', primary: true } },
});

async function start() {
  const { url } = await sharedDatabase('postgres');
  const connect = () => new DataSource({ type: 'postgres', url, entities: [Note] }).initialize();
  const sources = {
    plain: await connect(),
    here: await connect(),
    cls: await connect(),
    patching: await connect(),
  };
  await sources.plain.synchronize();
  return {
    sources,
    here: ours(sources.here),
    cls: await nestjsCls(sources.cls),
    patching: typeormTransactional(sources.patching),
  };
}

let all: Awaited<ReturnType<typeof start>>;
beforeAll(async () => void (all = await start()));
afterAll(() => Promise.all(Object.values(all.sources).map((source) => source.destroy())));

const write = (library: Library, id: string) => library.manager().insert(Note, { id });
const writeIsolation = (library: Library) =>
  library.manager().query("INSERT INTO notes SELECT current_setting('transaction_isolation')");
const fail = () => Promise.reject(new RangeError('planned'));
const ignore = () => undefined;

/** Says how a call ended, and which rows it left. */
async function outcomeOf(call: Body) {
  const end = await call().then(
    () => 'returns',
    (error: unknown) => (error as Error).name,
  );
  const rows = await all.sources.plain.manager.find(Note, { order: { id: 'ASC' } });
  await all.sources.plain.query('DELETE FROM notes');
  return `${end}, keeps [${rows.map(({ id }) => id).join()}]`;
}

async function onEach(call: (library: Library, source: DataSource) => Promise<unknown>) {
  const on = (name: 'here' | 'cls' | 'patching') => outcomeOf(() => call(all[name], all.sources[name]));
  return { here: await on('here'), cls: await on('cls'), patching: await on('patching') };
}

const unlike = (here: string, others: string) => ({ here, cls: others, patching: others });

describe('what behaves differently', () => {
  test('a joined call fails, and its caller catches the error', async () => {
    const outcomes = await onEach((library) =>
      library.run(async () => {
        await write(library, 'outer');
        await library.run(() => write(library, 'inner').then(fail)).catch(ignore);
      }),
    );
    expect(outcomes).toEqual(unlike('TransactionRolledBackError, keeps []', 'returns, keeps [inner,outer]'));
  });

  test('a statement fails, and the body catches the error', async () => {
    const outcomes = await onEach((library) =>
      library.run(async () => {
        await write(library, 'twice');
        await write(library, 'twice').catch(ignore);
      }),
    );
    expect(outcomes).toEqual(unlike('TransactionRolledBackError, keeps []', 'returns, keeps []'));
  });

  test.each([
    ['commit', () => Promise.resolve()],
    ['rollback', fail],
  ])('work that nobody awaited writes after the %s', async (_end, end) => {
    const outcomes = await onEach(async (library) => {
      const ended = gate();
      let late: Promise<unknown> | undefined;
      const body = () => {
        late = ended.then(() => write(library, 'late'));
        return end();
      };
      await library.run(body).catch(ignore);
      ended.open();
      await late;
    });
    expect(outcomes).toEqual(unlike('TransactionEndedError, keeps []', 'returns, keeps [late]'));
  });

  test('a joined call asks for stronger isolation', async () => {
    const outcomes = await onEach((library) =>
      library.run(() => library.run(() => writeIsolation(library), { isSerializable: true })),
    );
    expect(outcomes).toEqual(unlike('TypeError, keeps []', 'returns, keeps [read committed]'));
  });

  test('dataSource.transaction() is called in a transaction that then fails', async () => {
    const outcomes = await onEach((library, source) =>
      library.run(() => source.transaction((manager) => manager.insert(Note, { id: 'own' })).then(fail)),
    );
    expect(outcomes).toEqual(unlike('RangeError, keeps []', 'RangeError, keeps [own]'));
  });

  test('a repository that was made earlier writes in a transaction that then fails', async () => {
    const outcomes = await onEach((library, source) => {
      const repository = source.getRepository(Note);
      return library.run(() => repository.insert({ id: 'kept' }).then(fail));
    });
    expect(outcomes).toEqual({
      here: 'RangeError, keeps []',
      cls: 'RangeError, keeps [kept]',
      patching: 'RangeError, keeps []',
    });
  });
});

describe('propagation', () => {
  /** Tells the kinds apart by what stays of a write: when the caller fails, when the call does, and with no caller. */
  async function behaviourOf(library: Library, call: (body: Body) => Promise<unknown>) {
    const isRefused = (outcome: string) => !outcome.startsWith('RangeError');
    const summary = (outcome: string) => (isRefused(outcome) ? 'refused' : outcome);
    const failing = () => call(() => write(library, 'inner').then(fail));
    return {
      callerFails: summary(
        await outcomeOf(() => library.run(() => call(() => write(library, 'inner')).then(fail))),
      ),
      bothFail: summary(await outcomeOf(() => library.run(failing))),
      alone: summary(await outcomeOf(failing)),
    };
  }
  const behaviourWith = <P>(library: Library<P>, propagation: P) =>
    behaviourOf(library, (body) => library.run(body, { propagation }));

  test.each([
    ['join', cls.Propagation.Required, patching.Propagation.REQUIRED],
    ['new', cls.Propagation.RequiresNew, patching.Propagation.REQUIRES_NEW],
    ['mandatory', cls.Propagation.Mandatory, patching.Propagation.MANDATORY],
    ['never', cls.Propagation.Never, patching.Propagation.NEVER],
    ['suspend', cls.Propagation.NotSupported, patching.Propagation.NOT_SUPPORTED],
    ['savepoint', cls.Propagation.Nested, undefined],
    ['new', undefined, patching.Propagation.NESTED],
  ] as const)('%s is %s of nestjs-cls and %s of typeorm-transactional', async (here, ofCls, ofPatching) => {
    const expected = await behaviourWith(all.here, here);
    if (ofCls) expect(await behaviourWith(all.cls, ofCls)).toEqual(expected);
    if (ofPatching) expect(await behaviourWith(all.patching, ofPatching)).toEqual(expected);
  });

  test('no decorator is Supports', async () => {
    const expected = await behaviourOf(all.here, (body) => body());
    expect(expected).toEqual({
      callerFails: 'RangeError, keeps []',
      bothFail: 'RangeError, keeps []',
      alone: 'RangeError, keeps [inner]',
    });
    expect(await behaviourWith(all.cls, cls.Propagation.Supports)).toEqual(expected);
    expect(await behaviourWith(all.patching, patching.Propagation.SUPPORTS)).toEqual(expected);
  });

  test("a caller goes on after a failed 'savepoint' call, as after a Nested one of nestjs-cls", async () => {
    const goOn = <P>(library: Library<P>, propagation: P) =>
      outcomeOf(() =>
        library.run(async () => {
          await library.run(() => write(library, 'inner').then(fail), { propagation }).catch(ignore);
          await write(library, 'outer');
        }),
      );
    expect(await goOn(all.here, 'savepoint')).toBe('returns, keeps [outer]');
    expect(await goOn(all.cls, cls.Propagation.Nested)).toBe('returns, keeps [outer]');
  });
});

describe('the other names', () => {
  test('the isolation option', async () => {
    const outcomes = await onEach((library) =>
      library.run(() => writeIsolation(library), { isSerializable: true }),
    );
    expect(Object.values(outcomes)).toEqual(Array(3).fill('returns, keeps [serializable]'));
  });

  test('a block, and the test for a transaction', async () => {
    const { db } = all.here;
    const { host } = all.cls;
    const failing = (library: Library) => () => write(library, 'block').then(fail);
    expect([
      await outcomeOf(() => within(db.transaction(), failing(all.here))),
      await outcomeOf(() => host.withTransaction(failing(all.cls))),
      await outcomeOf(() => patching.runInTransaction(failing(all.patching))),
    ]).toEqual(Array(3).fill('RangeError, keeps []'));

    expect([db.isActive, await all.here.run(async () => db.isActive)]).toEqual([false, true]);
    const isActive = async () => host.isTransactionActive();
    expect([await isActive(), await all.cls.run(isActive)]).toEqual([false, true]);
  });

  async function orderOf(library: Library, addHook: (hook: () => void) => unknown, end: Body) {
    const log: string[] = [];
    const body = async () => {
      await addHook(() => log.push('hook'));
      await end();
    };
    await library.run(body).catch(ignore);
    log.push('settled');
    await flush();
    return log.join();
  }

  test('hooks run before the call settles here, and after it in typeorm-transactional', async () => {
    const { db } = all.here;
    expect([
      await orderOf(all.here, (hook) => db.afterCommit(hook), flush),
      await orderOf(all.here, (hook) => db.afterRollback(hook), fail),
      await orderOf(all.patching, patching.runOnTransactionCommit, flush),
      await orderOf(all.patching, patching.runOnTransactionRollback, fail),
    ]).toEqual(['hook,settled', 'hook,settled', 'settled,hook', 'settled,hook']);
  });
});

test.each(['cls', 'patching'] as const)(
  'a call here joins a transaction of %s on the same DataSource',
  async (name) => {
    const db = new Transactions(typeormDriver(all.sources[name]));
    const inner = () => within(db.transaction(), (manager) => manager.insert(Note, { id: 'here' }));
    const outcome = await outcomeOf(() =>
      all[name].run(() => write(all[name], 'there').then(inner).then(fail)),
    );
    expect(outcome).toBe('RangeError, keeps []');
  },
);
