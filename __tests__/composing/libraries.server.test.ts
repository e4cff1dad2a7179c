/** The recipes of docs/other-libraries.md, on the real libraries and PostgreSQL. */
import { EventEmitter2 } from '@nestjs/event-emitter';
import { createCache } from 'cache-manager';
import {
  BrokenCircuitError,
  BulkheadRejectedError,
  handleAll,
  retry,
  TaskCancelledError,
  timeout,
  TimeoutStrategy,
  wrap,
} from 'cockatiel';
import {
  abortOn,
  currentSignal,
  deadline,
  DeadlineError,
  fromCallback,
  lock,
  locked,
  within,
  type Runner,
} from 'context-decorators';
import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import { AfterCommitError, transactional, Transactions } from 'context-decorators/transactions';
import { Pool } from 'pg';
import { Prices } from '../../examples/other-libraries/cache.js';
import { publish } from '../../examples/other-libraries/events.js';
import { Orders } from '../../examples/other-libraries/orders.js';
import { atMost, retrying } from '../../examples/other-libraries/policies.js';
import { addBound, queued } from '../../examples/other-libraries/queue.js';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { eventually } from '../support/servers.js';

let pool: Pool;
let db: Transactions<PgHandle>;

beforeAll(async () => {
  pool = new Pool({ connectionString: (await sharedDatabase('postgres')).url });
  db = new Transactions(pgDriver(pool));
  await pool.query('CREATE TABLE orders (id text); CREATE TABLE prices (id text, cents int)');
});
beforeEach(() => pool.query("TRUNCATE orders, prices; INSERT INTO prices VALUES ('tea', 100)"));
afterAll(() => pool.end());

const write = (id: string) => db.current().query('INSERT INTO orders VALUES ($1)', [id]);
const rows = async () =>
  (await pool.query<{ id: string }>('SELECT id FROM orders ORDER BY id')).rows.map(({ id }) => id);
const newQueue = async () => new (await import('p-queue')).default({ concurrency: 1 });
const untilAborted = () => new Promise((resolve) => currentSignal()?.addEventListener('abort', resolve));

describe('two transactions pass one queue, and the first rolls back: the second keeps its row', () => {
  const through = (runner: Runner<unknown, true>) => (task: () => Promise<void>) => within(runner, task);
  test.each([
    ["cockatiel's bulkhead", async () => through(atMost(1, 10))],
    ['p-queue', async () => through(queued(await newQueue()))],
    ['p-queue inside a body, with AsyncResource.bind', async () => addBound.bind(null, await newQueue())],
  ])('%s', async (_name, make) => {
    const pass = await make();
    const [firstIsIn, secondIsQueued, secondHasWritten] = [gate(), gate(), gate()];
    const first = within(db.transaction(), async () => {
      await pass(async () => {
        firstIsIn.open();
        await write('first').then(() => secondIsQueued);
      });
      await secondHasWritten;
      fail('rolled back');
    });
    await firstIsIn;
    const second = within(db.transaction(), async () => {
      const passing = pass(() => write('second').then(() => secondHasWritten.open()));
      secondIsQueued.open();
      await passing;
    });

    await Promise.all([expect(first).rejects.toThrow('rolled back'), second]);
    expect(await rows()).toEqual(['second']);
  });
});

test('a full bulkhead refuses, and an aborted call that waited in a queue never runs', async () => {
  const [leave, controller, body] = [gate(), new AbortController(), jest.fn()];
  const [bulkhead, queue] = [atMost(1, 1), queued(await newQueue())];
  const holders = [within(bulkhead, () => leave), within(queue, () => leave)];
  const waiters = [bulkhead, queue].map((runner) => within([abortOn(controller.signal), runner], body));
  await expect(within(bulkhead, body)).rejects.toThrow(BulkheadRejectedError);
  controller.abort();
  leave.open();
  const outcomes = await Promise.allSettled([...holders, ...waiters]);
  expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'fulfilled', 'rejected', 'rejected']);
  expect(body).not.toHaveBeenCalled();
});

describe('a racing timeout', () => {
  const racing = (ms: number) => timeout(ms, TimeoutStrategy.Aggressive);
  const givingUpAfter = (ms: number) => fromCallback((body) => racing(ms).execute(body));
  const retryingSlowerThan = (ms: number) =>
    fromCallback((body) =>
      wrap(retry(handleAll, { maxAttempts: 2 }), racing(ms)).execute(({ signal }) =>
        within(abortOn(signal), body),
      ),
    );

  test('below a lock lets one body in at a time', async () => {
    const finishes = [gate(), gate(), gate()];
    let entered = 0;
    const calls = finishes.map((finish) =>
      within([lock('k'), givingUpAfter(1)], () => (entered++, finish)).catch((error: unknown) => error),
    );
    for (const [index, finish] of finishes.entries()) {
      expect(await calls[index]).toBeInstanceOf(TaskCancelledError);
      await flush();
      expect(entered).toBe(index + 1);
      finish.open();
    }
  });

  test('above a transaction leaves no rows', async () => {
    const [written, ended] = [gate(), gate()];
    const report = { enter() {}, exit: () => ended.open() };
    jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'performance'] });
    const call = within([givingUpAfter(100), report, db.transaction()], async () => {
      await write('late');
      written.open();
      await untilAborted();
    });
    await written.finally(() => jest.advanceTimersByTime(100)).finally(() => jest.useRealTimers());
    await expect(call).rejects.toThrow(TaskCancelledError);
    await ended;
    expect(await rows()).toEqual([]);
  });

  test('in one policy with a retry, whose signal is passed on, leaves only the row of the attempt that answered', async () => {
    const [written, finish, ended] = [gate(), gate(), gate()];
    let [attempts, exits] = [0, 0];
    const report = { enter() {}, exit: () => (++exits === 2 ? ended.open() : undefined) };
    jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'performance'] });
    const call = within([retryingSlowerThan(200), report, () => db.transaction()], async () => {
      const attempt = ++attempts;
      await write(`attempt ${attempt}`);
      written.open();
      if (attempt === 1) await finish;
    });
    // Past the first attempt's timeout, but not the second's.
    await written
      .then(() => jest.advanceTimersByTimeAsync(300))
      .then(() => call)
      .finally(() => jest.useRealTimers());
    finish.open();
    await ended;
    expect(await rows()).toEqual(['attempt 2']);
  });
});

describe('the retry recipe', () => {
  const failingOnce = () => jest.fn<Promise<void>, []>().mockRejectedValueOnce(new Error('once'));

  test('commits once when an after-commit hook fails', async () => {
    const hook = failingOnce();
    await expect(new Orders(db, () => db.afterCommit(hook)).place('a')).rejects.toThrow(AfterCommitError);
    expect(await rows()).toEqual(['a']);
  });

  test('keeps one row when the first attempt writes and then throws, also inside a transaction', async () => {
    await new Orders(db, failingOnce()).place('alone');
    await within(db.transaction(), () => new Orders(db, failingOnce()).place('inside'));
    expect(await rows()).toEqual(['alone', 'inside']);
  });

  test('makes no attempt after the deadline', async () => {
    const attempt = jest.fn(() => untilAborted().then(() => fail('late')));
    jest.useFakeTimers();
    const call = within([deadline(200), retrying], attempt).catch(String);
    await jest.runAllTimersAsync().finally(() => jest.useRealTimers());
    expect([await call, attempt.mock.calls.length]).toEqual(['Error: late', 1]);
  });

  test('makes no attempt when the signal aborts during its pause', async () => {
    const [controller, reason] = [new AbortController(), new DeadlineError()];
    const attempt = jest.fn(async () => {
      setTimeout(() => controller.abort(reason));
      fail('failed');
    });
    jest.useFakeTimers();
    const call = within([abortOn(controller.signal), retrying], attempt).catch((error: unknown) => error);
    await jest.runAllTimersAsync().finally(() => jest.useRealTimers());
    expect([await call, attempt.mock.calls.length]).toEqual([reason, 1]);
  });

  test('stops reaching the database once its breaker has opened', async () => {
    const reserve = jest.fn(() => Promise.reject(new Error('down')));
    const orders = new Orders(db, reserve);
    await expect(orders.place('a')).rejects.toThrow('down');
    await expect(orders.place('b')).rejects.toThrow(BrokenCircuitError);
    expect([reserve.mock.calls.length, await rows()]).toEqual([5, []]);
  });
});

describe('the cache recipe', () => {
  const changeBehindIt = () => pool.query('UPDATE prices SET cents = 999');

  test('answers from the cache until a write has committed', async () => {
    const prices = new Prices(db, createCache());
    expect(await prices.get('tea')).toBe(100);
    await changeBehindIt();
    expect(await prices.get('tea')).toBe(100);
    await prices.set('tea', 200);
    expect(await prices.get('tea')).toBe(200);
  });

  test("keeps nothing that a transaction read and rolled back, and doesn't hide its own writes", async () => {
    const prices = new Prices(db, createCache());
    await prices.get('tea');
    const undone = within(db.transaction(), async () => {
      await prices.set('tea', 200);
      fail(`read ${String(await prices.get('tea'))}`);
    });
    await expect(undone).rejects.toThrow('read 200');
    expect(await prices.get('tea')).toBe(100);
  });

  test('is filled by a transaction that commits', async () => {
    const prices = new Prices(db, createCache());
    await within(db.transaction(), () => prices.set('tea', 200).then(() => prices.get('tea')));
    await changeBehindIt();
    expect(await prices.get('tea')).toBe(200);
  });
});

test('the handler of a published event waits for the lock like any caller, and none runs after a rollback', async () => {
  const bus = new EventEmitter2();
  class Account {
    readonly db = db;
    @locked({ key: 'tea' })
    @transactional(({ self }) => self.db)
    async add(cents: number, then?: () => unknown) {
      const { rows } = await db.current().query<{ cents: number }>('SELECT cents FROM prices');
      await db.current().query('UPDATE prices SET cents = $1', [rows[0].cents + cents]);
      await then?.();
    }

    @locked({ key: 'tea' })
    async deposit(cents: number) {
      await this.add(cents, () => publish(db, bus, 'deposited', 2));
      await this.add(cents);
    }
  }
  const account = new Account();
  const log: string[] = [];
  bus.on('deposited', (bonus: number) => void account.add(bonus, () => log.push('bonus')));

  const undone = account.add(1, () => publish(db, bus, 'deposited', 50).then(() => fail('undone')));
  await expect(undone).rejects.toThrow('undone');
  await within(lock('tea'), async () => {
    await account.deposit(1);
    await account.add(0, () => log.push('holder'));
  });
  await eventually(() => log.length === 2);
  await within(lock('tea'), () => undefined);

  expect(log).toEqual(['holder', 'bonus']);
  expect((await pool.query('SELECT cents FROM prices')).rows).toEqual([{ cents: 104 }]);
});
