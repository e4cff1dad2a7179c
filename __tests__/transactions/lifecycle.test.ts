import Bluebird from 'bluebird';
import { abortOn, currentSignal, fromCallback, lock, within } from 'context-decorators';
import * as transactions from 'context-decorators/transactions';
import { mayHaveCommitted, Transactions } from 'context-decorators/transactions';
import type { Driver, TransactionOptions } from 'context-decorators/transactions';
import { flush, gate } from '../support/gate.js';
import { boom, fail, failureOf, ignore } from './support/fixture.js';
import { recording, type Recorder } from './support/recording.js';

const withCode = (code: string) => Object.assign(new Error(code), { code });
const inTx = (db: Transactions, body: () => unknown, options: TransactionOptions = {}) =>
  within(db.transaction(options), async () => await body());
const SAVEPOINT = { propagation: 'savepoint' } as const;

afterEach(() => {
  jest.useRealTimers();
  jest.restoreAllMocks();
});

test('isActive is true only inside a transaction that has not ended', async () => {
  const { db } = recording();
  const hasEnded = gate();
  let late!: Promise<boolean>;
  const inside = await inTx(db, () => ((late = hasEnded.then(() => db.isActive)), db.isActive));
  hasEnded.open();
  expect([db.isActive, inside, await late]).toEqual([false, true, false]);
});

describe('propagation', () => {
  test("'suspend' gives the plain handle, and its failure leaves the transaction alone", async () => {
    const { db, log } = recording();
    const outside = () =>
      within(db.transaction({ propagation: 'suspend' }), (handle) => handle.send('write').then(fail));
    await inTx(db, () => outside().catch(ignore));
    expect(log).toEqual(['begin', 'plain write', 'commit']);
  });

  test("a transaction inside 'suspend' counts against the pool", async () => {
    const { db } = recording({ maxConnections: 1 });
    const call = inTx(db, () => inTx(db, () => inTx(db, ignore), { propagation: 'suspend' }));
    await expect(call).rejects.toThrow('the pool is exhausted');
  });

  test("'mandatory' refuses a call that comes after the commit", async () => {
    const { db } = recording();
    const hasEnded = gate();
    let late!: Promise<unknown>;
    await inTx(db, () => void (late = hasEnded.then(() => inTx(db, ignore, { propagation: 'mandatory' }))));
    hasEnded.open();
    await expect(late).rejects.toThrow('outside a transaction');
  });

  test.each([
    { isolation: 'serializable' },
    { readOnly: true },
    { retries: 1 },
    { rollbackIf: fail },
  ] as const)('with no transaction, the option %j is refused', (option) => {
    for (const propagation of ['never', 'suspend'] as const) {
      expect(() => recording().db.transaction({ propagation, ...option })).toThrow('so it takes no');
    }
  });
});

test('readOnly is never ignored by a driver that does not know it', async () => {
  const { db, log } = recording();
  await inTx(db, ignore, { readOnly: true });
  expect(log).toEqual(['begin', 'SET TRANSACTION READ ONLY', 'commit']);
  const bare = new Transactions({ handle: 0, begin: (run) => run(0) });
  await expect(inTx(bare, fail, { readOnly: true })).rejects.toThrow('has no read-only transactions');
});

test("a driver's own member named router means nothing to us", async () => {
  const db = new Transactions({ ...recording().driver, router: {} } as Driver<Recorder>);
  expect(await inTx(db, () => db.current().name)).toBe('transaction');
});

test('no statement is sent once the driver has ended the transaction under the body', async () => {
  const [timeout, statement] = [gate(), jest.fn()];
  const db = new Transactions({
    handle: (): Promise<unknown> => Promise.resolve(),
    begin: (run, { guard }) => Promise.race([run(() => guard(statement)), timeout]),
  });
  const call = inTx(db, () => (timeout.fail(boom), flush().then(db.current())));
  await expect(call).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ROLLED_BACK', cause: boom });
  expect(statement).not.toHaveBeenCalled();
});

describe('an after-rollback hook', () => {
  test("runs when its savepoint is undone, or when that savepoint's parent is", async () => {
    const { db, log } = recording();
    const hook = (name: string) => db.afterRollback(() => db.current().send(name));
    await inTx(db, async () => {
      await inTx(db, () => hook('released'), SAVEPOINT);
      await inTx(db, () => (hook('undone'), fail()), SAVEPOINT).catch(ignore);
      fail();
    }).catch(ignore);
    expect(log.slice(3)).toEqual([
      ...['SAVEPOINT', 'ROLLBACK TO SAVEPOINT', 'RELEASE SAVEPOINT', 'plain undone'],
      ...['rollback', 'plain released'],
    ]);
  });

  test("that fails is logged, and changes neither the call's error nor the next hook", async () => {
    const { db } = recording();
    const logged = jest.spyOn(console, 'error').mockImplementation(ignore);
    const [own, next] = [new Error('own'), jest.fn()];
    const call = inTx(db, () => (db.afterRollback(fail), db.afterRollback(next), Promise.reject(own)));
    await expect(call).rejects.toBe(own);
    expect([own.cause, next.mock.calls.length, logged.mock.calls[0].at(-1)]).toEqual([undefined, 1, boom]);
  });

  test('can begin a transaction after the abort that caused the rollback', async () => {
    const { db, log } = recording();
    const controller = new AbortController();
    const body = () => (db.afterRollback(() => inTx(db, ignore)), controller.abort(boom));
    await expect(within(abortOn(controller.signal), () => inTx(db, body))).rejects.toBe(boom);
    expect(log).toEqual(['begin', 'rollback', 'begin', 'commit']);
  });

  test('runs for each attempt that is retried, at once in late work, and never with no transaction', async () => {
    const { db } = recording();
    const hook = jest.fn();
    db.afterRollback(hook);
    await inTx(db, () => (db.afterRollback(hook), Promise.reject(withCode('40001'))), { retries: 1 }).catch(
      ignore,
    );
    expect(hook).toHaveBeenCalledTimes(2);
    const hasEnded = gate();
    await inTx(db, () => (void hasEnded.then(() => db.afterRollback(hook)), fail())).catch(ignore);
    hasEnded.open();
    await flush();
    expect(hook).toHaveBeenCalledTimes(3);
  });
});

describe('a failed COMMIT', () => {
  const outcomeOf = async (error: unknown) =>
    failureOf(inTx(recording({ commit: () => Promise.reject(error) }).db, ignore));

  test.each(['P1017', 'P2028', '57014', '25P04', 'ERR12'])('with the code %s is unknown', async (code) => {
    expect(await outcomeOf(withCode(code))).toBeInstanceOf(transactions.CommitUnknownError);
  });

  test.each([withCode('23505'), withCode('P0001'), Object.assign(withCode('AB123'), { severity: 'ERROR' })])(
    'with %s is a refusal',
    async (error) => expect(await outcomeOf(error)).toBe(error),
  );
});

describe('mayHaveCommitted', () => {
  const unknown = new transactions.CommitUnknownError();
  const circular = new Error('circular');
  circular.cause = circular;

  test('is true for what may have committed, from any copy and wherever it is wrapped', () => {
    const errors = [
      ...[unknown, new transactions.AfterCommitError([boom], 1), withCode('ERR_COMMIT_UNKNOWN')],
      ...[withCode('ERR_LOCK_LOST'), new Error('', { cause: unknown }), new AggregateError([boom, unknown])],
    ];
    expect(errors.filter((error) => !mayHaveCommitted(error))).toEqual([]);
    const others = [undefined, 'text', boom, circular, new transactions.TransactionRolledBackError()];
    expect(others.filter(mayHaveCommitted)).toEqual([]);
  });

  test.each(['before', 'during'])(
    'knows what became of a transaction whose lock is lost %s COMMIT',
    async (when) => {
      const loss = new AbortController();
      const provider = { tryAcquire: async () => ({ signal: loss.signal, release: async () => {} }) };
      const loseIf = (now: string) => () => (when === now ? loss.abort() : undefined);
      const { db, log } = recording({ commit: loseIf('during') });
      const error = await failureOf(within(lock('a', { provider }), () => inTx(db, loseIf('before'))));
      expect([error.name, log.at(-1), mayHaveCommitted(error)]).toEqual(
        when === 'before' ? ['LockLostError', 'rollback', false] : ['LockLostError', 'commit', true],
      );
    },
  );
});

describe('a statement under an aborted signal', () => {
  test('is refused in a body that a failed runner has left behind, and so is its hook', async () => {
    const { db, log } = recording();
    const [timeout, resume] = [gate(), gate()];
    let refusals!: Promise<PromiseSettledResult<unknown>[]>;
    const runner = fromCallback((body) => Promise.race([Promise.resolve(body()), timeout]));
    await inTx(db, async () => {
      const uses: (() => Promise<unknown>)[] = [() => db.current().send('late'), () => db.afterCommit(fail)];
      const useAll = () => Promise.allSettled(uses.map((use) => resume.then(() => use())));
      const call = within(runner, () => (refusals = useAll()));
      timeout.fail(boom);
      await failureOf(call);
      resume.open();
      await refusals;
      await db.current().send('next');
    });
    expect(await refusals).toEqual(Array(2).fill({ status: 'rejected', reason: boom }));
    expect(log).toEqual(['begin', 'next', 'commit']);
  });

  test('runs if the abort has no transactional call inside it, as a cleanup must', async () => {
    const { db, log } = recording();
    const controller = new AbortController();
    const cleanUp = () => (controller.abort(), db.current().send(`aborted: ${currentSignal()?.aborted}`));
    await inTx(db, () => within(abortOn(controller.signal), cleanUp));
    expect(log).toEqual(['begin', 'aborted: true', 'commit']);
  });
});

describe('a statement that is sent after the abort of its transaction', () => {
  function start(afterAbort: (handle: Recorder) => Promise<unknown>, cancel?: () => Promise<unknown>) {
    jest.useFakeTimers();
    const { db, log } = recording({ cancel });
    const controller = new AbortController();
    const body = () => (controller.abort(boom), afterAbort(db.current()));
    return { log, call: failureOf(within(abortOn(controller.signal), () => inTx(db, body))) };
  }
  const taking = (ms: number) => () => new Promise((resolve) => setTimeout(resolve, ms));

  test('runs, however late it comes, so that the body can clean up its session', async () => {
    const { log, call } = start(async (handle) => {
      await handle.send('read');
      await taking(5000)();
      await handle.send('unlock');
    });
    await jest.advanceTimersByTimeAsync(5000);
    expect([await call, log, jest.getTimerCount()]).toEqual([
      boom,
      ['begin', 'read', 'unlock', 'rollback'],
      0,
    ]);
  });

  test('is refused once such statements have run for 250 ms in all', async () => {
    const { log, call } = start(async (handle) => {
      for (let count = 0; count < 9; count++) await handle.send('poll', taking(100)).catch(ignore);
    });
    await jest.advanceTimersByTimeAsync(1000);
    expect([await call, log]).toEqual([boom, ['begin', 'poll', 'poll', 'poll', 'rollback']]);
  });

  test('is cancelled if it waits', async () => {
    const answer = gate();
    const { log, call } = start(
      (handle) => handle.send('slow', () => answer).finally(() => handle.send('next')),
      async () => answer.fail(new Error('cancelled')),
    );
    await jest.advanceTimersByTimeAsync(250);
    expect([await call, log]).toEqual([boom, ['begin', 'slow', 'rollback']]);
  });
});

describe('a driver that states no rules', () => {
  const send = (sql: string) => {
    const { db } = recording();
    return inTx(db, () => db.current().send(sql));
  };

  test.each([
    'CREATE TRIGGER t AFTER INSERT ON a BEGIN DELETE FROM b; END',
    'CREATE PROCEDURE p() BEGIN IF x THEN SELECT 1; END IF; COMMIT; END',
    'DECLARE @n int; BEGIN TRY SELECT 1; END TRY BEGIN CATCH ROLLBACK; END CATCH',
    String.raw`INSERT INTO a VALUES ('it\'s done; commit it')`,
    'SELECT `a; end` FROM b',
    'SELECT [a; end] FROM b',
    'SELECT 1 # first; commit later',
  ])("takes another database's %s", (sql) => expect(send(sql)).resolves.toBeUndefined());

  test.each([
    ...['BEGIN', 'BEGIN IMMEDIATE', 'begin transaction', ';COMMIT', '/* /* */ */ COMMIT', 'SELECT 1; END'],
    ...[
      "SELECT ARRAY[1], a #> '{b}'; COMMIT",
      'SELECT 1; BEGIN; SELECT 2',
      'DO $$ BEGIN NULL; END $$; COMMIT',
    ],
  ])('refuses %s', (sql) => expect(send(sql)).rejects.toThrow("can't be sent"));
});

describe('a request to cancel', () => {
  function start(cancel: () => Promise<unknown>, commit?: () => unknown) {
    jest.useFakeTimers();
    const { db, log } = recording({ cancel, commit, maxWaitMs: 1000 });
    const [controller, answer] = [new AbortController(), gate()];
    const body = () => db.current().send('slow', () => answer);
    const call = Promise.allSettled([within(abortOn(controller.signal), () => inTx(db, body))]);
    return { log, answer, call, abort: () => flush().then(() => controller.abort(boom)) };
  }

  test('holds back whatever would be sent next, also when the statement has ended by itself', async () => {
    const cancelled = gate();
    const { log, answer, call, abort } = start(() => cancelled);
    await abort();
    answer.open();
    await flush();
    expect(log).toEqual(['begin', 'slow']);
    cancelled.open();
    expect([await call, log.at(-1)]).toEqual([[{ status: 'rejected', reason: boom }], 'rollback']);
    expect(jest.getTimerCount()).toBe(0);
  });

  test('is repeated while the statement runs, and then the connection is given up', async () => {
    const cancel = jest.fn(async () => {});
    const { log, answer, call, abort } = start(cancel);
    await abort();
    await jest.advanceTimersByTimeAsync(200);
    expect([cancel.mock.calls.length, log.at(-1)]).toEqual([3, 'slow']);
    await jest.advanceTimersByTimeAsync(2000);
    expect(log.at(-1)).toBe('destroy');
    answer.fail(new Error('closed'));
    expect(await call).toEqual([{ status: 'rejected', reason: boom }]);
  });

  test('that fails costs the connection', async () => {
    const { log, answer, call, abort } = start(() => Promise.reject(new Error('refused')));
    await abort().then(flush);
    expect(log.at(-1)).toBe('destroy');
    answer.fail(new Error('closed'));
    await call;
  });

  test('is never sent for a COMMIT', async () => {
    const [cancel, committed] = [jest.fn(async () => {}), gate()];
    const { log, answer, call, abort } = start(cancel, () => committed);
    answer.open();
    await abort();
    expect(log.at(-1)).toBe('commit');
    committed.open();
    expect([(await call)[0].status, cancel.mock.calls]).toEqual(['fulfilled', []]);
  });
});

test('a transaction works where Bluebird has replaced the global Promise', async () => {
  const { db, log } = recording();
  const native = Promise;
  globalThis.Promise = Bluebird as never;
  try {
    await inTx(db, () => inTx(db, () => db.current().send('write'), SAVEPOINT));
  } finally {
    globalThis.Promise = native;
  }
  expect(log).toEqual(['begin', 'SAVEPOINT', 'write', 'RELEASE SAVEPOINT', 'commit']);
});
