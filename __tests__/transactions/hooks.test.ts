import { abortOn, detached, Mutex, within } from 'context-decorators';
import { mayHaveCommitted, Transactions, type TransactionOptions } from 'context-decorators/transactions';
import { flush, gate } from '../support/gate.js';
import { boom, fail, failureOf, ignore } from './support/fixture.js';
import { recording, type Recorder } from './support/recording.js';

const inTx = <R>(db: Transactions, body: () => R, options: TransactionOptions = {}) =>
  within(db.transaction(options), async () => await body());
const SAVEPOINT = { propagation: 'savepoint' } as const;
const conflict = Object.assign(new Error('conflict'), { code: '40001' });

afterEach(() => jest.restoreAllMocks());

describe('afterBegin', () => {
  test('runs once in each transaction, before the body, and not for a call that takes part', async () => {
    const { driver, log } = recording();
    const db = new Transactions(driver, { afterBegin: (handle) => handle.send('tenant') });
    await inTx(db, async () => {
      await inTx(db, () => db.current().send('joined'));
      await inTx(db, ignore, SAVEPOINT);
      await inTx(db, ignore, { propagation: 'new' });
      await inTx(db, ignore, { propagation: 'suspend' });
    });
    expect(log).toEqual([
      ...['begin', 'tenant', 'joined', 'SAVEPOINT', 'RELEASE SAVEPOINT'],
      ...['begin', 'tenant', 'commit', 'commit'],
    ]);
  });

  test('is inside the transaction, with what it calls and the lazy query that it returns', async () => {
    const { driver, log } = recording();
    const lazy = { then: (done: () => void) => void db.current().send('lazy').then(done) };
    const db: Transactions<Recorder> = new Transactions(driver, {
      afterBegin: () => inTx(db, () => db.current().send('called')).then(() => lazy),
    });
    await inTx(db, ignore);
    expect(log).toEqual(['begin', 'called', 'lazy', 'commit']);
  });

  test('that throws rolls back, and the body never runs', async () => {
    const { driver, log } = recording();
    const body = jest.fn();
    await expect(inTx(new Transactions(driver, { afterBegin: fail }), body)).rejects.toBe(boom);
    expect([log, body.mock.calls]).toEqual([['begin', 'rollback'], []]);
  });

  test('runs again for a retry, also after a conflict of its own', async () => {
    const { driver, log } = recording();
    const afterBegin = jest.fn().mockRejectedValueOnce(conflict);
    await inTx(new Transactions(driver, { afterBegin }), ignore, { retries: 1 });
    expect([log, afterBegin.mock.calls.length]).toEqual([['begin', 'rollback', 'begin', 'commit'], 2]);
  });

  test('must be a function', () => {
    const make = () => new Transactions(recording().driver, { afterBegin: 'SET x' as never });
    expect(make).toThrow('expected afterBegin to be a function');
  });
});

describe('a before-commit hook', () => {
  function start() {
    const { db, log } = recording();
    return { db, log, add: (name: string) => db.beforeCommit(() => db.current().send(name)) };
  }

  test('runs in order before the outermost COMMIT, unless its savepoint was undone', async () => {
    const { db, log, add } = start();
    await inTx(db, async () => {
      await inTx(db, () => add('joined'));
      await inTx(db, () => add('released'), SAVEPOINT);
      await inTx(db, () => add('undone').then(fail), SAVEPOINT).catch(ignore);
      await db.current().send('body');
    });
    expect(log.slice(-4)).toEqual(['body', 'joined', 'released', 'commit']);
  });

  test('may add hooks and leave work running, and the COMMIT waits for both', async () => {
    const { db, log, add } = start();
    const unawaited = () =>
      void inTx(db, () =>
        db
          .current()
          .send('work', flush)
          .then(() => add('last')),
      );
    await inTx(db, () => db.beforeCommit(() => add('next').then(unawaited)));
    expect(log).toEqual(['begin', 'work', 'next', 'last', 'commit']);
  });

  test('that unawaited work adds after the body has returned still runs', async () => {
    const { db, log, add } = start();
    await inTx(
      db,
      () =>
        void inTx(db, () =>
          db
            .current()
            .send('work', flush)
            .then(() => add('hook')),
        ),
    );
    expect(log).toEqual(['begin', 'work', 'hook', 'commit']);
  });

  test('that throws rolls back, and no later hook runs but those after the rollback', async () => {
    const { db, log, add } = start();
    const call = inTx(db, async () => {
      await Promise.all([db.beforeCommit(fail), add('second'), db.afterCommit(fail)]);
      db.afterRollback(() => log.push('undone'));
    });
    await expect(call).rejects.toBe(boom);
    expect(log).toEqual(['begin', 'rollback', 'undone']);
  });

  test('whose conflict is retried runs once for each attempt', async () => {
    const { db } = start();
    const hook = jest.fn().mockRejectedValueOnce(conflict);
    await inTx(db, () => db.beforeCommit(hook), { retries: 1 });
    expect(hook).toHaveBeenCalledTimes(2);
  });

  test("doesn't pass off another transaction's commit as its own", async () => {
    const { db } = start();
    const hook = () => inTx(db, () => db.afterCommit(fail), { propagation: 'new' });
    const error = await failureOf(inTx(db, () => db.beforeCommit(hook)));
    expect([error.name, mayHaveCommitted(error)]).toEqual(['TransactionRolledBackError', true]);
  });

  test('never runs in a transaction that is going to roll back', async () => {
    const { db, log, add } = start();
    const controller = new AbortController();
    await Promise.allSettled([
      inTx(db, () => add('thrown').then(fail)),
      inTx(db, () => add('asked'), { rollbackIf: () => true }),
      inTx(db, () => add('joined').then(() => inTx(db, fail).catch(ignore))),
      within(abortOn(controller.signal), () => inTx(db, () => add('aborted').then(() => controller.abort()))),
    ]);
    expect(log.filter((entry) => entry !== 'begin')).toEqual(Array(4).fill('rollback'));
  });

  test('keeps the lock under which it was added', async () => {
    const { db, log, add } = start();
    const mutex = new Mutex();
    let next!: PromiseLike<unknown>;
    await inTx(db, async () => {
      await within(mutex.hold(), () => add('hook'));
      next = detached(() => within(mutex.hold(), () => log.push('next holder')));
      await flush();
    });
    await next;
    expect(log).toEqual(['begin', 'hook', 'commit', 'next holder']);
  });

  test('runs at once with no transaction, and is refused in late work', async () => {
    const { db, log, add } = start();
    jest.spyOn(console, 'error').mockImplementation(ignore);
    await add('outside');
    const hasEnded = gate();
    const [late] = await inTx(db, () => [hasEnded.then(() => add('late'))]);
    hasEnded.open();
    await expect(late).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ENDED' });
    expect(log).toEqual(['plain outside', 'begin', 'commit']);
  });
});

describe('db.local', () => {
  function start() {
    const { db } = recording();
    let count = 0;
    return { db, value: db.local(() => ++count) };
  }

  test('has one value for each transaction, and none outside', async () => {
    const { db, value } = start();
    const seen = [value()];
    const look = () => void seen.push(value());
    await inTx(db, async () => {
      look();
      for (const propagation of ['join', 'savepoint', 'new', 'suspend'] as const) {
        await inTx(db, look, { propagation });
      }
      look();
      await db.afterCommit(look);
    });
    expect(seen).toEqual([undefined, 1, 1, 1, 2, undefined, 1, undefined]);
  });

  test("is made anew after a savepoint's rollback, and for a retry", async () => {
    const { db, value } = start();
    const seen: unknown[] = [];
    const body = async () => {
      seen.push(value());
      await inTx(db, fail, SAVEPOINT).catch(ignore);
      if (seen.push(value()) === 2) throw conflict;
    };
    await inTx(db, body, { retries: 1 });
    expect(seen).toEqual([1, 2, 3, 4]);
  });

  test('keeps a value of undefined, and nothing of a function that threw', async () => {
    const { db } = start();
    const make = jest.fn<undefined, []>().mockImplementationOnce(fail);
    const value = db.local(make);
    await inTx(db, () => (expect(value).toThrow(boom), value(), value()));
    expect(make).toHaveBeenCalledTimes(2);
  });

  test("is refused in late work, and a transaction's first such refusal is logged", async () => {
    const { db, value } = start();
    const logged = jest.spyOn(console, 'error').mockImplementation(ignore);
    const hasEnded = gate();
    const late = await inTx(db, () => [hasEnded.then(value), hasEnded.then(value)]);
    hasEnded.open();
    const errors = await Promise.all(late.map(failureOf));
    expect(errors.map(({ name }) => name)).toEqual(Array(2).fill('TransactionEndedError'));
    expect(logged.mock.calls).toEqual([[errors[0]]]);
  });
});
