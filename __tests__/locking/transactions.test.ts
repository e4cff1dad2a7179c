/** Locks with transactions, on a driver whose every step the test decides. */
import { detached, lock, LockLostError, within, type Lease, type LockProvider } from 'context-decorators';
import { mayHaveCommitted } from 'context-decorators/transactions';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeDatabase } from './fake-database.js';
import { FakeProvider, hang } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

let database: FakeDatabase;
beforeEach(() => {
  database = new FakeDatabase();
});

const nothing = () => undefined;
const take = (...args: Parameters<typeof lock>) => within(lock(...args), nothing);
const isFree = (key: string) =>
  detached(() => take(key, { ifBusy: 'throw' })).then(
    () => true,
    () => false,
  );

describe('while a transaction rolls back', () => {
  async function rollingBack(branch: () => unknown) {
    const answer = gate();
    database.beforeEnd = () => answer;
    database
      .tx(() =>
        take('a')
          .then(branch)
          .then(flush)
          .then(() => fail('body')),
      )
      .catch(nothing);
    await flush();
    await flush();
    return answer.open;
  }

  test('a cycle that closes through one of its branches is found', async () => {
    const { log, start, finish } = scene();
    start('other', lock('b'), () => take('a'));
    const endRollback = await rollingBack(() => start('branch', lock('a'), () => take('b')));
    await finish('branch', 'other');
    endRollback();
    await flush();
    expect(log.slice(2).sort()).toEqual(['branch out', 'other DeadlockError']);
  });

  test('a branch that waits without holding the key closes no cycle', async () => {
    const { log, start, finish } = scene();
    start('other', lock('b'), () => take('a'));
    const endRollback = await rollingBack(() => start('branch', lock('b')));
    await finish('other', 'branch');
    endRollback();
    await flush();
    expect(log).toEqual(['other in', 'other out', 'branch in', 'branch out']);
  });
});

test.each(['the statement', 'the savepoint'])(
  'two parallel calls on one key, one under a savepoint, fail at once when %s closes the cycle',
  async (last) => {
    const { errors, body, watch, finish } = scene();
    const call = database.tx(async () => {
      const calls = [
        within(lock('k'), () => body('the statement', () => database.db.current().query())),
        database.savepoint(() => body('the savepoint', () => take('k'))),
      ];
      calls.forEach((each, index) => watch(['the statement', 'the savepoint'][index], each));
      await Promise.allSettled(calls);
    });
    await finish(last === 'the statement' ? 'the savepoint' : 'the statement', last);
    await call.catch(nothing);
    expect(errors).toEqual({ [last]: expect.objectContaining({ code: 'ERR_DEADLOCK' }) as unknown });
    expect(errors[last].message).toMatch(/a savepoint.*the lock "k"|the lock "k".*a savepoint/);
  },
);

test("under 'suspend' a lock ends with its call, and the transaction's keys can be entered", async () => {
  await database.tx(async () => {
    await take('a');
    await database.tx(() => take(['a', 'b'], { ifBusy: 'throw' }), { propagation: 'suspend' });
    expect([await isFree('a'), await isFree('b')]).toEqual([false, true]);
  });
});

test('a call behind one that is stuck on a provider is not told that the key is busy', async () => {
  const { log, start } = scene();
  const provider = new FakeProvider();
  provider.beforeAcquire = hang;
  await database.tx(async () => {
    start('front', lock('k', { provider }));
    start('behind', lock('k', { provider, ifBusy: 'throw' }));
    await elapse(10_000);
  });
  expect(log).toEqual(['front LockUnavailableError', 'behind LockUnavailableError']);
});

describe.each(['above it', 'inside it', 'above and inside it', 'of the transaction that it suspends'])(
  'before COMMIT, the lease of a lock %s',
  (place) => {
    function run(confirm: () => Promise<unknown>) {
      const { tx } = database;
      const provider: LockProvider = { tryAcquire: async () => ({ release: nothing, confirm }) };
      const held = (body: () => unknown = nothing) =>
        within(lock('k', { provider }), async () => await body());
      if (place === 'above it') return held(() => tx(nothing));
      if (place === 'inside it') return tx(held);
      if (place === 'above and inside it') return held(() => tx(held));
      return tx(() => held().then(() => tx(nothing, { propagation: 'new' })));
    }

    test('is confirmed once', async () => {
      await run(async () => database.log.push('confirm'));
      expect(database.log.join()).toMatch(/^confirm,COMMIT(,confirm,COMMIT)?$/);
    });

    test.each([
      ['refuses', async () => fail('gone')],
      ['throws', () => fail('gone')],
      ['hangs', hang],
    ])('is lost if the server %s, and nothing commits', async (_, confirm) => {
      const call = run(confirm).catch((error: unknown) => error);
      await flush();
      await elapse(10_000);
      expect(await call).toBeInstanceOf(LockLostError);
      expect(await call).toMatchObject({ key: 'k', cause: expect.any(Error) as unknown });
      expect([new Set(database.log), mayHaveCommitted(await call)]).toEqual([new Set(['ROLLBACK']), false]);
    });
  },
);

test.each(['a lease', 'maxHoldMs'])(
  'the loss of %s may have committed if an earlier transaction under it did, whatever becomes of a later one',
  async (cause) => {
    const provider = new FakeProvider();
    const lose = () => (cause === 'a lease' ? provider.lose('k') : jest.advanceTimersByTime(100));
    const call = within(lock('k', cause === 'a lease' ? { provider } : { maxHoldMs: 100 }), async () => {
      await database.tx(nothing);
      await database.tx(lose);
    });
    const error = await call.catch((each: unknown) => each);
    expect([error, database.log]).toEqual([expect.any(LockLostError), ['COMMIT', 'ROLLBACK']]);
    expect(mayHaveCommitted(error)).toBe(true);
  },
);

test('a transaction that fails confirms nothing', async () => {
  const confirm = jest.fn();
  const provider: LockProvider = { tryAcquire: async () => ({ release: nothing, confirm }) };
  await expect(database.tx(() => take('k', { provider }).then(() => fail('body')))).rejects.toThrow('body');
  expect(confirm).not.toHaveBeenCalled();
});

test.each(['as a list', 'one by one in a transaction'])(
  '300 keys %s read each lease a few times',
  async (way) => {
    let reads = 0;
    const quiet = {
      aborted: false,
      addEventListener: nothing,
      removeEventListener: nothing,
    } as unknown as AbortSignal;
    const lease = (): Lease => ({
      release: nothing,
      get signal() {
        reads++;
        return quiet;
      },
    });
    const provider: LockProvider = { tryAcquire: async () => lease() };
    const keys = Array.from({ length: 300 }, (_, index) => index);
    if (way === 'as a list') await take(keys, { provider });
    else {
      await database.tx(async () => {
        for (const key of keys) await take(key, { provider });
      });
    }
    expect(reads / keys.length).toBeLessThan(30);
  },
);
