import { ContextVar, fromCallback, hooks, lock, withContext, within, type Context } from 'context-decorators';
import { fakeDriver } from 'context-decorators/testing';
import {
  mayHaveCommitted,
  transactional,
  Transactions,
  type TransactionOptions,
} from 'context-decorators/transactions';
import { REPEATABLE } from '../../src/transactions/block.js';
import { foreignWrapper } from '../support/foreign-decorator.js';
import { collectGarbage } from '../support/garbage.js';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

let driver = fakeDriver({});
let db = new Transactions(driver);
beforeEach(() => (db = new Transactions((driver = fakeDriver({})))));

type Body = () => Promise<unknown>;
const runner = (use: (body: Body) => unknown, options?: { repeats: boolean }) =>
  fromCallback(async (body) => await use(body), options);
const twice = (options?: { repeats: boolean }) => runner((body) => body().then(body), options);
const retry = () => runner((body) => body().catch(() => body()));
const errorOf = (call: PromiseLike<unknown>) =>
  call.then(
    () => fail('It fulfilled.'),
    (error: unknown) => error,
  );
const commits = () => driver.log.filter((line) => line === 'commit').length;
const alreadyCommitted = { code: 'ERR_ALREADY_COMMITTED' };

type Form = (above: Context[], body: () => unknown, options?: TransactionOptions) => Promise<unknown>;
const forms: Record<string, Form> = {
  'stacked decorators'(above, body, options) {
    class Service {
      @withContext(() => above as [])
      @foreignWrapper()
      @transactional(() => db, options)
      async work() {
        return body();
      }
    }
    return new Service().work();
  },
  "a decorator's list"(above, body, options) {
    class Service {
      @withContext(() => [...(above as []), () => db.transaction(options)])
      async work() {
        return body();
      }
    }
    return new Service().work();
  },
  'a list in within': (above, body, options) =>
    within([...(above as []), () => db.transaction(options)], async () => body()),
};

describe.each(Object.entries(forms))('in %s', (_name, call) => {
  test.each([{}, { retries: 2 }])('a run after a commit is refused, with %j', async (options) => {
    const body = jest.fn();
    const error = await errorOf(call([twice()], body, options));
    expect(error).toMatchObject(alreadyCommitted);
    expect(String(error)).toContain('repeats: true');
    expect([mayHaveCommitted(error), body.mock.calls.length, driver.log]).toEqual([
      true,
      1,
      ['begin', 'commit'],
    ]);
  });

  test('a run after a rollback goes ahead', async () => {
    const body = jest.fn().mockRejectedValueOnce(new Error('once')).mockResolvedValue('done');
    expect(await call([retry()], body)).toBe('done');
    expect(driver.log).toEqual(['begin', 'rollback', 'begin', 'commit']);
  });

  test('a retry of every error commits once when a hook fails, and keeps that error as the cause', async () => {
    const error = await errorOf(
      call([retry(), runner((body) => body())], () => db.afterCommit(() => fail('hook'))),
    );
    expect(error).toMatchObject({ ...alreadyCommitted, cause: { code: 'ERR_AFTER_COMMIT' } });
    expect(commits()).toBe(1);
  });

  test('a run that a later one has replaced rolls back, and its error is not left unhandled', async () => {
    const [started, finish] = [gate(), gate()];
    const body = jest
      .fn(async () => 'second')
      .mockImplementationOnce(() => (started.open(), finish as never));
    const impatient = runner((run) => (void run(), started.then(run)));
    const unhandled = await unhandledRejectionsOf(async () => {
      expect(await call([impatient], body)).toBe('second');
      finish.open();
    });
    expect([driver.log, unhandled]).toEqual([['begin', 'begin', 'commit', 'rollback'], []]);
  });

  test('a run that is replaced before it reaches its transaction begins none', async () => {
    const [slow, body] = [gate(), jest.fn()];
    const pauses = [slow];
    const pause = hooks({ head: () => pauses.pop() });
    let first!: Promise<unknown>;
    await call([runner((run) => ((first = run()), run())), pause()], body);
    slow.open();
    await expect(first).rejects.toThrow('repeats: true');
    expect([body.mock.calls.length, driver.log]).toEqual([1, ['begin', 'commit']]);
  });

  test.each([new Error('late'), Object.freeze(new Error('frozen')), 'text'])(
    "a runner's own error after the commit may have committed: %s",
    async (thrown) => {
      const failing = runner((body) => body().then(() => Promise.reject(thrown)));
      expect(mayHaveCommitted(await errorOf(call([failing], () => 'done')))).toBe(true);
    },
  );

  test("a runner's error during the body, or a before-commit hook, hasn't", async () => {
    const stuck = gate();
    const givingUp = () => runner((body) => Promise.race([body(), flush().then(() => fail('timed out'))]));
    for (const body of [() => stuck, () => db.beforeCommit(() => stuck)])
      expect(mayHaveCommitted(await errorOf(call([givingUp()], body)))).toBe(false);
    stuck.open();
    await flush();
    expect(driver.log).toEqual(['begin', 'begin', 'rollback', 'rollback']);
  });

  test('every run commits if the runner repeats on purpose, or the transaction only reads', async () => {
    await call([twice({ repeats: true })], () => undefined);
    await call([twice()], () => undefined, { readOnly: true });
    expect(commits()).toBe(4);
  });

  test('a run after rollbackIf goes ahead', async () => {
    const results = ['second', 'first'];
    await call([twice()], () => results.pop(), { rollbackIf: (result) => result === 'first' });
    expect(driver.log).toEqual(['begin', 'rollback', 'begin', 'commit']);
  });

  test("the transactions that the body opens aren't the call's own", async () => {
    const body = jest.fn(() => within(db.transaction({ propagation: 'new' }), () => undefined));
    await call([retry()], () => body().then(() => body.mock.calls.length === 1 && fail('once')));
    expect(commits()).toBe(3);
  });

  test.each(['join', 'savepoint'] as const)(
    "inside a caller's transaction, %s runs once too",
    async (propagation) => {
      const body = jest.fn();
      await within(db.transaction(), async () => {
        expect(await errorOf(call([twice()], body, { propagation }))).toMatchObject(alreadyCommitted);
      });
      expect([body.mock.calls.length, commits()]).toEqual([1, 1]);
    },
  );
});

test('a body with no transaction of its own may commit in every run', async () => {
  class Service {
    @withContext(() => twice()) async outer() {
      await this.inner();
    }
    @transactional(() => db) async inner() {}
  }
  await new Service().outer();
  await within([twice(), () => lock('key')], () => within(db.transaction(), () => undefined));
  expect(commits()).toBe(4);
});

const handle = new ContextVar<unknown>('handle');
test.each<[string, () => Context, () => Context]>([
  ['a transaction that is bound to a variable', twice, () => handle.bind(db.transaction())],
  ['a bound transaction with retries', twice, () => handle.bind(db.transaction({ retries: 1 }))],
  ['a promised transaction', twice, async () => db.transaction()],
  ['a transaction below a bound runner', () => handle.bind(twice()), () => db.transaction()],
  ['a transaction below a promised runner', async () => twice(), () => db.transaction()],
])('in a list, %s commits once', async (_name, above, transaction) => {
  expect(await errorOf(within([above, transaction], async () => undefined))).toMatchObject(alreadyCommitted);
  expect(commits()).toBe(1);
});

test("a retry above a polling loop is refused after a commit, and doesn't keep each poll", async () => {
  const polls: WeakRef<object>[] = [];
  let isCollected = false;
  async function polling(body: Body) {
    for (let poll = 0; poll < 5; poll++) await body();
    let rounds = 0;
    await collectGarbage(() => ++rounds > 2);
    isCollected = !polls[2].deref();
    await body();
  }
  class Relay {
    @withContext(() => [retry(), runner(polling, { repeats: true })])
    @withContext((call) => (polls.push(new WeakRef(call)), db.transaction()))
    async poll() {
      if (polls.length === 6) fail('crashed');
    }
  }
  expect(await errorOf(new Relay().poll())).toMatchObject(alreadyCommitted);
  expect([commits(), isCollected]).toEqual([5, true]);
});

test("a recursive call's transaction isn't its caller's", async () => {
  let failures = 1;
  class Tree {
    @withContext(() => retry())
    @transactional(() => db, { propagation: 'new' })
    async save(depth: number): Promise<void> {
      if (depth === 0) return;
      await this.save(depth - 1);
      if (failures-- > 0) fail('once');
    }
  }
  await new Tree().save(1);
  expect(commits()).toBe(3);
});

test('of two databases, a commit in either one refuses the next run', async () => {
  const refusing = new Transactions({ handle: {}, begin: (run) => run({}).then(() => fail('refused')) });
  const call = within([retry(), () => refusing.transaction(), () => db.transaction()], () => undefined);
  expect(await errorOf(call)).toMatchObject(alreadyCommitted);
  expect(commits()).toBe(1);
});

test('a transaction that is safe to repeat commits in every run', async () => {
  await within([twice(), () => db.transaction({ [REPEATABLE]: true } as object)], () => undefined);
  expect(commits()).toBe(2);
});

test('bad options of fromCallback are refused', () => {
  expect(() => runner((body) => body(), { repeat: true } as never)).toThrow('there is no option "repeat"');
  expect(() => runner((body) => body(), { repeats: 1 } as never)).toThrow('expected repeats to be a boolean');
});
