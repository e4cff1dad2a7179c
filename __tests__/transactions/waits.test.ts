/** The time limits, on a fake clock. waits.server.test.ts has the same faults on real servers. */
import { abortOn, lock, within } from 'context-decorators';
import { observe } from 'context-decorators/diagnostics';
import { mayHaveCommitted, Transactions } from 'context-decorators/transactions';
import type { Driver, TransactionOptions } from 'context-decorators/transactions';
import { flush, gate } from '../support/gate.js';
import { boom, fail, failureOf, ignore } from './support/fixture.js';
import { recording } from './support/recording.js';

const inTx = (db: Transactions, body: () => unknown, options: TransactionOptions = {}) =>
  within(db.transaction(options), async () => await body());
const SAVEPOINT = { propagation: 'savepoint' } as const;
const MAX_WAIT_MS = 10_000;

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

/** How long `call` takes to settle, in steps of 100 ms. */
async function durationOf(call: PromiseLike<unknown>) {
  const state = { isSettled: false };
  void Promise.allSettled([call]).then(() => (state.isSettled = true));
  await flush();
  let ms = 0;
  for (; !state.isSettled && ms < 60_000; ms += 100) await jest.advanceTimersByTimeAsync(100);
  return ms;
}

describe.each([true, false])(
  'a connection that goes silent (the driver can interrupt: %s)',
  (canInterrupt) => {
    function start(silentAt: string) {
      const log: string[] = [];
      const answer = gate();
      const send = async (sql: string) => {
        log.push(sql.replace(/ context_\S+$/, ''));
        if (log.includes(silentAt)) await answer;
      };
      const driver: Driver<(sql: string) => Promise<void>> = {
        handle: send,
        async begin(run, { guard, onConnect }) {
          if (canInterrupt)
            onConnect?.({ cancel: async () => {}, destroy: () => answer.fail(new Error('closed')) });
          await run((sql) => guard(() => send(sql), sql), send).then(
            () => send('COMMIT'),
            (error: unknown) => send('ROLLBACK').then(() => Promise.reject(error)),
          );
        },
      };
      const db = new Transactions(driver);
      const body = async () => {
        await db.current()('write');
        await inTx(db, ignore, SAVEPOINT);
        await inTx(db, fail, SAVEPOINT).catch(ignore);
        if (silentAt === 'ROLLBACK') fail();
      };
      const controller = new AbortController();
      const call = within([abortOn(controller.signal), lock(silentAt)], () => inTx(db, body));
      return { log, answer, call, abort: () => flush().then(() => controller.abort(boom)) };
    }
    const COMMANDS = ['SAVEPOINT', 'RELEASE SAVEPOINT', 'ROLLBACK TO SAVEPOINT', 'ROLLBACK'];

    test.each(['write', ...COMMANDS])('at %s is given up within 2 s of an abort', async (silentAt) => {
      const { log, call, abort } = start(silentAt);
      await abort();
      expect(await durationOf(call)).toBeLessThan(2000);
      expect([await failureOf(call), log.includes('COMMIT'), jest.getTimerCount()]).toEqual([boom, false, 0]);
      await within(lock(silentAt, { ifBusy: 'throw' }), ignore);
    });

    test.each(COMMANDS)('at %s is given up after maxWaitMs', async (silentAt) => {
      const { log, call } = start(silentAt);
      expect(Math.floor((await durationOf(call)) / 1000) * 1000).toBe(MAX_WAIT_MS);
      expect([mayHaveCommitted(await failureOf(call)), log.includes('COMMIT')]).toEqual([false, false]);
    });

    test.each(['write', 'COMMIT'])('is not taken for a slow %s', async (slow) => {
      const { log, answer, call } = start(slow);
      await jest.advanceTimersByTimeAsync(10 * MAX_WAIT_MS);
      answer.open();
      await call;
      expect(log.at(-1)).toBe('COMMIT');
    });

    test('at COMMIT is given up maxWaitMs after an abort, and keeps its lock for as long again', async () => {
      const { call, abort } = start('COMMIT');
      await abort();
      expect(Math.floor((await durationOf(call)) / MAX_WAIT_MS)).toBe(2);
      expect((await failureOf(call)).name).toBe('CommitUnknownError');
    });

    if (canInterrupt) return;
    test('gets no ROLLBACK while its statement runs, whose rest would commit by itself', async () => {
      const { log, answer, call, abort } = start('write');
      await abort();
      await durationOf(call);
      expect(log).toEqual(['write']);
      answer.open();
      await flush();
      expect(log).toEqual(['write', 'ROLLBACK']);
    });
  },
);

describe('after a COMMIT with no clear answer', () => {
  const commit = () => Promise.reject(new Error('cut'));

  test('locks around and inside stay taken for maxWaitMs, where the server cannot be asked', async () => {
    const { db } = recording({ commit });
    const body = () => within(lock('inside'), () => db.current().send('write'));
    const call = failureOf(within(lock('around'), () => inTx(db, body)));
    await flush();
    const next = ['around', 'inside'].map((key) => within(lock(key), ignore));
    expect(await durationOf(Promise.race(next))).toBe(MAX_WAIT_MS);
    expect((await call).name).toBe('CommitUnknownError');
  });

  test('a call under no lock, or one that only reads, fails at once', async () => {
    const { db } = recording({ commit });
    expect(await durationOf(inTx(db, ignore))).toBe(0);
    expect(await durationOf(within(lock('a'), () => inTx(db, ignore, { readOnly: true })))).toBe(0);
  });
});

describe("a server that can't identify a locked transaction", () => {
  function start(checkCanCommit: () => undefined) {
    const { driver, log } = recording({ rules: { identify: () => Promise.reject(boom), checkCanCommit } });
    const begin: typeof driver.begin = (run, options) =>
      driver.begin(run, { ...options, onConnect: (own) => options.onConnect?.({ ...own, sessionId: 1 }) });
    return { log, call: within(lock('a'), () => inTx(new Transactions({ ...driver, begin }), ignore)) };
  }

  test('commits it all the same', async () => {
    const { log, call } = start(ignore);
    await call;
    expect(log).toEqual(['begin', 'commit']);
  });

  test('rolls it back if the question has aborted it', async () => {
    const { log, call } = start(fail);
    await expect(call).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ROLLED_BACK', cause: boom });
    expect(log).toEqual(['begin', 'rollback']);
  });
});

describe('a lock that is lost before the body has run has committed nothing', () => {
  function losable() {
    const loss = new AbortController();
    const lease = { signal: loss.signal, release: async () => {} };
    return { loss, provider: { tryAcquire: async (key: string) => (key === 'busy' ? undefined : lease) } };
  }

  test('while its call waits for a connection', async () => {
    const { loss, provider } = losable();
    const { db } = recording({ begin: () => gate() });
    const call = failureOf(within(lock('a', { provider }), () => inTx(db, fail)));
    await flush().then(() => loss.abort());
    expect([(await call).name, mayHaveCommitted(await call)]).toEqual(['LockLostError', false]);
  });

  test('while its call waits for a second key', async () => {
    const { loss, provider } = losable();
    const call = failureOf(within(lock(['a', 'busy'], { provider }), fail));
    await flush().then(() => loss.abort());
    await durationOf(call);
    expect([(await call).name, mayHaveCommitted(await call)]).toEqual(['LockLostError', false]);
  });
});

test('each wait for a connection is reported, with how it ended', async () => {
  const events: unknown[] = [];
  const stop = observe((event) => {
    if (event.type === 'transaction.began') events.push(['began', event.waitedMs]);
    if (event.type === 'transaction.refused') events.push([event.reason, event.waitedMs]);
  });
  const begin = (driverBegin: () => Promise<unknown>) => inTx(recording({ begin: driverBegin }).db, ignore);
  await inTx(recording().db, ignore);
  await durationOf(begin(gate));
  await durationOf(begin(() => Promise.reject(new Error('timeout exceeded when trying to connect'))));
  await durationOf(begin(() => Promise.reject(boom)));
  await durationOf(within(abortOn(AbortSignal.abort()), () => begin(gate)));
  await jest.advanceTimersByTimeAsync(1);
  stop();
  expect(events).toEqual([
    ['began', 0],
    ['exhausted', MAX_WAIT_MS],
    ['exhausted', 0],
    ['failed', 0],
    ['aborted', 0],
  ]);
});

test('savepoints nest 5,000 deep, and the innermost ends with the outermost', async () => {
  const { db } = recording();
  const [isDeep, hasEnded] = [gate(), gate()];
  const nest = (depth: number): Promise<unknown> =>
    inTx(
      db,
      () => (depth > 0 ? nest(depth - 1) : (isDeep.open(), hasEnded.then(() => seen.open(db.isActive)))),
      SAVEPOINT,
    );
  const seen = gate<boolean>();
  await expect(inTx(db, () => (nest(5000).catch(ignore), isDeep.then(fail)))).rejects.toBe(boom);
  hasEnded.open();
  expect(await seen).toBe(false);
});
