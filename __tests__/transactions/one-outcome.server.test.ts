/** Generators, subscriptions and runners above a transaction, on PostgreSQL. */
import { handleAll, retry, TaskCancelledError, timeout, TimeoutStrategy, wrap } from 'cockatiel';
import { abortOn, ContextVar, deadline, fromCallback, suppress, withContext } from 'context-decorators';
import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import { whileSubscribed } from 'context-decorators/rxjs';
import {
  mayHaveCommitted,
  transactional,
  TransactionRolledBackError,
  Transactions,
  type TransactionOptions,
} from 'context-decorators/transactions';
import { Pool } from 'pg';
import * as rx from 'rxjs';
import { collectGarbage } from '../support/garbage.js';
import { gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { eventually } from '../support/servers.js';

let pool: Pool;
let observer: Pool;
let db: Transactions<PgHandle>;
let logged: jest.SpyInstance;

beforeAll(async () => {
  const { url } = await sharedDatabase('postgres');
  [pool, observer] = [10, 2].map((max) => new Pool({ connectionString: url, max }));
  db = new Transactions(pgDriver(pool));
  // A COMMIT of the row 'slow' waits for an advisory lock, and one of 'refused' fails.
  await observer.query(`
    CREATE TABLE notes (id text);
    CREATE FUNCTION at_commit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      IF NEW.id = 'slow' THEN PERFORM pg_advisory_xact_lock(1); END IF;
      IF NEW.id = 'refused' THEN RAISE 'refused at commit'; END IF;
      RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON notes DEFERRABLE INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION at_commit()`);
});
beforeEach(async () => {
  logged = jest.spyOn(console, 'error').mockImplementation();
  await observer.query('DELETE FROM notes');
});
afterEach(async () => {
  jest.useRealTimers();
  logged.mockRestore();
  await allEnded();
});
afterAll(() => Promise.all([pool.end(), observer.end()]));

const allEnded = () => eventually(() => pool.idleCount === pool.totalCount);
const write = async (id: string) => (await db.current().query('INSERT INTO notes VALUES ($1)', [id]), id);
async function rows() {
  await allEnded();
  return (await observer.query<{ id: string }>('SELECT id FROM notes ORDER BY id')).rows.map(({ id }) => id);
}
const fakeTimeouts = () => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'performance'] });

describe('a generator', () => {
  const handle = new ContextVar<PgHandle>('handle');
  class Ledger {
    @transactional(() => db)
    async *transfer() {
      yield await write('debit');
      yield await write('credit');
    }

    @withContext(() => handle.bind(db.transaction()))
    async *bound() {
      yield await write('debit');
    }

    @transactional(() => db, { readOnly: true })
    async *read() {
      for (;;) yield await db.current().query('SELECT 1');
    }

    @transactional(() => db)
    @withContext(({ args: [signal] }) => (signal ? abortOn(signal) : deadline(60_000)))
    async *limited(_signal?: AbortSignal) {
      for (;;) yield await write('row');
    }
  }
  const ledger = new Ledger();
  const takeOne = async (steps: AsyncIterable<unknown>) => {
    for await (const step of steps) if (step) break;
  };

  test('that is read to its end commits', async () => {
    expect(await rx.lastValueFrom(rx.from(ledger.transfer()))).toBe('credit');
    expect(await rows()).toEqual(['credit', 'debit']);
  });

  test.each(['transfer', 'bound'] as const)('keeps nothing after a break, and throws: %s', async (name) => {
    const breaking = takeOne(ledger[name]());
    await expect(breaking).rejects.toThrow(TransactionRolledBackError);
    await expect(breaking).rejects.toThrow(`Ledger.${name} was closed before its end`);
    expect(await rows()).toEqual([]);
  });

  test("that joined its caller's transaction dooms that with a break", async () => {
    class Caller {
      @transactional(() => db) async work() {
        await takeOne(ledger.transfer()).catch(String);
      }
    }
    await expect(new Caller().work()).rejects.toThrow(TransactionRolledBackError);
    expect(await rows()).toEqual([]);
  });

  test('that only reads may be left', async () => {
    await expect(takeOne(ledger.read())).resolves.toBeUndefined();
  });

  test('frees its connection when it is dropped', async () => {
    await Promise.all(Array.from({ length: 10 }, () => ledger.transfer().next()));
    expect([pool.totalCount, pool.idleCount]).toEqual([10, 0]);
    await collectGarbage(() => pool.idleCount === 10);
    expect(await rows()).toEqual([]);
    await eventually(() => logged.mock.calls.length === 10);
  });

  test('frees its connection when it is paused past its deadline, and runs no further statement', async () => {
    fakeTimeouts();
    const steps = ledger.limited();
    await steps.next();
    jest.advanceTimersByTime(60_000);
    jest.useRealTimers();
    expect(await rows()).toEqual([]);
    await expect(steps.next()).rejects.toMatchObject({ code: 'ERR_DEADLINE' });
  });

  test('throws at a break after an abort too, since it has kept nothing', async () => {
    const controller = new AbortController();
    const steps = ledger.limited(controller.signal);
    await steps.next();
    controller.abort(new Error('stop'));
    await expect(steps.return()).rejects.toThrow('stop');
    expect(await rows()).toEqual([]);
  });
});

describe('a subscription', () => {
  function subscribed<T>(source: rx.Observable<T>, options?: TransactionOptions & { retries?: 0 }) {
    class Ledger {
      @whileSubscribed(() => [suppress(RangeError), db.transaction(options)])
      transfer() {
        return source;
      }
    }
    return new Ledger().transfer();
  }
  const writing = (...ids: string[]) => rx.from(ids).pipe(rx.concatMap(write));

  test('emits its values once they have committed', async () => {
    const seenByOthers = subscribed(writing('a', 'b')).pipe(
      rx.concatMap(async (id) => [id, (await observer.query('SELECT FROM notes')).rowCount]),
    );
    expect(await rx.firstValueFrom(seenByOthers.pipe(rx.toArray()))).toEqual([
      ['a', 2],
      ['b', 2],
    ]);
  });

  test('keeps nothing after a timeout between a debit and a credit', async () => {
    const debited = gate();
    const source = rx.concat(
      writing('debit').pipe(rx.tap(() => debited.open())),
      rx.NEVER,
      writing('credit'),
    );
    fakeTimeouts();
    const call = rx.lastValueFrom(subscribed(source).pipe(rx.timeout(100)));
    await debited.then(() => jest.advanceTimersByTime(100)).finally(() => jest.useRealTimers());
    await expect(call).rejects.toThrow(rx.TimeoutError);
    expect(await rows()).toEqual([]);
  });

  test('rejects firstValueFrom when the COMMIT is refused', async () => {
    await expect(rx.firstValueFrom(subscribed(writing('a', 'refused')))).rejects.toThrow('refused at commit');
    expect(await rows()).toEqual([]);
  });

  test('emits nothing that was rolled back, even if the error is suppressed', async () => {
    const source = rx.concat(
      writing('a'),
      rx.throwError(() => new RangeError()),
    );
    expect(await rx.lastValueFrom(subscribed(source).pipe(rx.toArray()))).toEqual([]);
  });

  test('emits nothing if the COMMIT is refused and that is suppressed', async () => {
    class Ledger {
      @whileSubscribed(() => [suppress({ code: 'P0001' }), db.transaction()])
      transfer() {
        return writing('a', 'refused');
      }
    }
    expect(await rx.lastValueFrom(new Ledger().transfer().pipe(rx.toArray()))).toEqual([]);
    expect(await rows()).toEqual([]);
  });

  test('keeps nothing after an unsubscribe while a context inside the transaction exits', async () => {
    const [exiting, exited] = [gate(), gate()];
    class Ledger {
      @whileSubscribed(() => [db.transaction(), { enter() {}, exit: () => (exiting.open(), exited) }])
      transfer() {
        return writing('a');
      }
    }
    const subscription = new Ledger().transfer().subscribe();
    await exiting.then(() => subscription.unsubscribe());
    exited.open();
    expect(await rows()).toEqual([]);
  });

  test("rolls back a source that doesn't complete, with an error that names readOnly", async () => {
    const written = gate();
    fakeTimeouts();
    const call = rx.firstValueFrom(
      subscribed(
        rx.concat(
          writing('a'),
          rx.defer(() => (written.open(), rx.NEVER)),
        ),
      ),
    );
    await written.then(() => jest.advanceTimersByTime(10_000)).finally(() => jest.useRealTimers());
    await expect(call).rejects.toThrow(/hadn't completed 10000 ms after its first value.*readOnly: true/);
    expect(await rows()).toEqual([]);
  });

  test('that only reads emits at once, and may be left', async () => {
    const source = rx.concat(rx.of('first'), rx.NEVER);
    expect(await rx.firstValueFrom(subscribed(source, { readOnly: true }))).toBe('first');
    await allEnded();
    expect(logged).not.toHaveBeenCalled();
  });
});

test.each(['plain', 'promised'] as const)(
  'an Observable from a @transactional method is refused: %s',
  async (name) => {
    const source = rx.defer(() => write('late').then(() => fail('failed')));
    @transactional(() => db)
    class Ledger {
      plain() {
        return source;
      }
      async promised() {
        await write('early');
        return source;
      }
    }
    const call = Promise.resolve(new Ledger()[name]());
    await expect(call).rejects.toThrow(TypeError);
    await expect(call).rejects.toThrow(`Ledger.${name}: it returned an Observable`);
    expect(await rows()).toEqual([]);
  },
);

describe('one policy with a retry of every error and a racing timeout', () => {
  function pay(policy: { execute(body: () => never): Promise<unknown> }, body: () => Promise<unknown>) {
    class Payments {
      @withContext(() => fromCallback((run) => policy.execute(run)))
      @transactional(() => db)
      async pay() {
        return body();
      }
    }
    return new Payments().pay();
  }
  const racing = timeout(100, TimeoutStrategy.Aggressive);
  const retrying = wrap(retry(handleAll, { maxAttempts: 1 }), racing);

  test('commits a slow transaction once', async () => {
    const [written, finish] = [gate(), gate()];
    let runs = 0;
    fakeTimeouts();
    const call = pay(retrying, async () => {
      await write(`run ${++runs}`);
      if (runs === 1) await (written.open(), finish);
    });
    await written.then(() => jest.advanceTimersByTimeAsync(101)).then(() => call);
    jest.useRealTimers();
    finish.open();
    expect(await rows()).toEqual(['run 2']);
  });

  test.each([
    ['alone', racing, TaskCancelledError],
    ['below the retry', retrying, 'has committed, or is committing'],
  ])('that fires during COMMIT, %s, may have committed and commits once', async (_name, policy, expected) => {
    const holder = await observer.connect();
    await holder.query('SELECT pg_advisory_lock(1)');
    fakeTimeouts();
    const call = pay(policy, () => write('slow'));
    const error = call.catch((thrown: unknown) => thrown);
    const blocked = 'SELECT FROM pg_stat_activity WHERE pg_backend_pid() = ANY(pg_blocking_pids(pid))';
    try {
      while ((await holder.query(blocked)).rowCount === 0);
      await jest.advanceTimersByTimeAsync(101);
      expect(mayHaveCommitted(await error)).toBe(true);
      await expect(call).rejects.toThrow(expected);
    } finally {
      jest.useRealTimers();
      await holder.query('SELECT pg_advisory_unlock(1)').finally(() => holder.release());
    }
    expect(await rows()).toEqual(['slow']);
  });
});
