import { lock, LockLostError, LockUnavailableError, within } from 'context-decorators';
import { fakeDriver, MemoryLocks, sandbox } from 'context-decorators/testing';
import { Transactions, type Driver, type TransactionOptions } from 'context-decorators/transactions';
import { mongodbRules } from '../../../src/adapters/databases/mongodb.js';
import { attempt, holding, isFree } from '../../locking/contract-tools.js';
import { lockContract } from '../../locking/contract.js';
import { flush } from '../../support/gate.js';
import { boom, fail, ignore } from '../../transactions/support/fixture.js';

function transactionsOn<Handle>(driver: Driver<Handle>) {
  const db = new Transactions(driver);
  const tx = (body: () => unknown, options?: TransactionOptions) =>
    within(db.transaction({ ...options }), async () => await body());
  return { db, tx };
}

describe('fakeDriver', () => {
  test('gives its handle everywhere, and records transactions and savepoints', async () => {
    const handle = {};
    const driver = fakeDriver(handle);
    const { db, tx } = transactionsOn(driver);
    await tx(async () => {
      await tx(fail, { propagation: 'savepoint' }).catch(ignore);
      await tx(() => driver.log.push('work'), { propagation: 'savepoint' });
    });
    await expect(tx(fail)).rejects.toBe(boom);
    expect(driver.log).toEqual([
      ...['begin', 'savepoint', 'rollback to savepoint', 'savepoint', 'work', 'release savepoint', 'commit'],
      ...['begin', 'rollback'],
    ]);
    expect(db.current()).toBe(handle);
    expect(await tx(() => db.current())).toBe(handle);
  });

  test("takes 'new', readOnly and isolation", async () => {
    const driver = fakeDriver({});
    const { tx } = transactionsOn(driver);
    await tx(() => tx(ignore, { propagation: 'new', readOnly: true, isolation: 'serializable' }));
    expect(driver.log).toEqual(['begin', 'begin', 'commit', 'commit']);
  });
});

describe('MemoryLocks', () => {
  let provider: MemoryLocks;
  beforeEach(() => void (provider = new MemoryLocks()));

  // Waiters queue in the process for each provider object, so each of these stands for a process.
  describe('as a provider', () => lockContract(async () => Object.create(provider) as MemoryLocks));

  describe('under fake timers', () => {
    beforeEach(() => void jest.useFakeTimers());
    afterEach(() => void jest.useRealTimers());

    test('an occupied key is busy, times a waiter out, and passes to the next with no time passing', async () => {
      const free = provider.occupy(7);
      expect(await attempt('7', { provider, ifBusy: 'throw' })).toBe('LockBusyError');
      const calls = [
        attempt('7', { provider, timeoutMs: 5000 }),
        attempt('7', { provider, timeoutMs: 9000 }),
      ];
      await jest.advanceTimersByTimeAsync(5000);
      free();
      expect(await Promise.all(calls)).toEqual(['LockTimeoutError', 'ran']);
      expect(jest.getTimerCount()).toBe(0);
    });

    test('a lost lock aborts its holder, whose release frees nothing', async () => {
      const holder = await holding('key', { provider });
      provider.lose('key');
      expect(await holder.lost()).toBeInstanceOf(LockLostError);
      const next = await provider.tryAcquire('key');
      expect(next?.token).toBeGreaterThan(holder.token);
      expect([await holder.finish(), await isFree('key', provider)]).toEqual(['LockLostError', false]);
    });

    test('while it is unavailable, calls and waiters fail', async () => {
      provider.occupy('busy');
      const waiter = attempt('busy', { provider });
      await flush();
      provider.setAvailable(false);
      await expect(within(lock('key', { provider }), async () => fail())).rejects.toThrow(
        LockUnavailableError,
      );
      expect(await waiter).toBe('LockUnavailableError');
      provider.setAvailable(true);
      expect(await attempt('key', { provider })).toBe('ran');
    });

    test.each([
      ['is lost', () => provider.lose('key')],
      ["can't be confirmed", () => provider.setAvailable(false)],
    ])('a transaction rolls back if its lock %s', async (_, fault) => {
      const driver = fakeDriver({});
      const call = within([lock('key', { provider }), new Transactions(driver).transaction()], async () =>
        fault(),
      );
      await expect(call).rejects.toThrow(LockLostError);
      expect(driver.log).toEqual(['begin', 'rollback']);
    });

    test('minHoldMs keeps the key until the clock has moved', async () => {
      await attempt('key', { provider, minHoldMs: 1000 });
      expect(await provider.tryAcquire('key')).toBeUndefined();
      await jest.advanceTimersByTimeAsync(1000);
      expect(await isFree('key', provider)).toBe(true);
    });
  });

  test('a control that would do nothing throws', () => {
    provider.occupy('a');
    expect(() => provider.occupy('a')).toThrow('the lock "a" is already held');
    expect(() => provider.lose('b')).toThrow('nobody holds the lock "b"');
    expect(() => provider.lose(undefined as never)).toThrow('expected a lock key');
    expect(() => provider.setAvailable('no' as never)).toThrow('to be a boolean');
  });
});

describe('sandbox', () => {
  test.each([
    ['no driver', () => sandbox({} as never), 'expected a driver'],
    ['an unknown option', () => sandbox(fakeDriver({}), { wait: 1 } as never), 'there is no option "wait"'],
    ['a bad limit', () => sandbox(fakeDriver({}), { maxWaitMs: 0 }), 'maxWaitMs to be from 1'],
    ['MongoDB', () => sandbox({ ...fakeDriver({}), rules: mongodbRules }), 'this database has none'],
  ])('refuses %s', (_, make, message) => {
    expect(make).toThrow(message);
  });

  test('a rollback with no start does nothing', async () => {
    const driver = fakeDriver({});
    await sandbox(driver).rollback();
    expect(driver.log).toEqual([]);
  });

  test('after a start that failed, nothing reaches the database', async () => {
    const fake = fakeDriver({});
    const box = sandbox<object>({
      ...fake,
      begin: (run, options) => fake.begin((handle) => run(handle), options),
    });
    for (let n = 0; n < 2; n++) await expect(box.start()).rejects.toThrow('this driver has no savepoints');
    await expect(transactionsOn(box.driver).tx(fail)).rejects.toThrow('it has not started');
    expect(fake.log).toEqual(['begin', 'rollback', 'begin', 'rollback']);
  });
});
