import { AsyncExitStack, lock, within } from 'context-decorators';
import { transactional, Transactions, type Driver } from 'context-decorators/transactions';
import { flush, gate } from '../support/gate.js';
import { boom, fail, ignore } from './support/fixture.js';

/** A database that only tells what it is asked to do. */
function recording(options?: { maxWaitMs: number }) {
  const log: string[] = [];
  const driver: Driver<string> = {
    handle: 'plain',
    async begin(run, { isolation }) {
      log.push(`begin ${isolation ?? ''}`.trim());
      try {
        await run('handle', async (sql) => log.push(sql.replace(/ \S+$/, '')));
        log.push('commit');
      } catch (error) {
        log.push('rollback');
        throw error;
      }
    },
  };
  return { log, db: new Transactions(driver, options) };
}

const withDriver = (begin: Driver<string>['begin']) => new Transactions({ handle: 'plain', begin });

afterEach(() => jest.useRealTimers());

describe('@transactional', () => {
  test('works on a service made by hand, with a fake driver', async () => {
    const accounts = new Map<string, number>();
    class Accounts {
      constructor(private readonly db: Transactions<typeof accounts>) {}

      @transactional(({ self }) => self.db)
      async open(id: string, cents: number) {
        return this.db.current().set(id, cents).size;
      }
    }
    const service = new Accounts(new Transactions({ handle: accounts, begin: (run) => run(accounts) }));
    expect(await service.open('a', 5)).toBe(1);
    expect([...accounts]).toEqual([['a', 5]]);
  });

  test('on a class, wraps the chosen methods', async () => {
    const { db, log } = recording();
    @transactional(() => db, { except: ['read'], isolation: 'serializable' })
    class Service {
      async write() {
        log.push(await this.read());
      }
      async read() {
        return db.current();
      }
    }
    await new Service().write();
    log.push(await new Service().read());
    expect(log).toEqual(['begin serializable', 'handle', 'commit', 'plain']);
  });

  test('passes on its options', async () => {
    const { db, log } = recording();
    const conflicts = [Object.assign(new Error('conflict'), { code: '40001' })];
    class Service {
      @transactional(() => db, { retries: 1 })
      async outer() {
        if (conflicts.length > 0) throw conflicts.pop();
        return this.inner();
      }
      @transactional(() => db, { propagation: 'savepoint', rollbackIf: (result) => !result.ok })
      async inner() {
        return { ok: false };
      }
    }
    expect(await new Service().outer()).toEqual({ ok: false });
    expect(log).toEqual([
      ...['begin', 'rollback', 'begin'],
      ...['SAVEPOINT', 'ROLLBACK TO SAVEPOINT', 'RELEASE SAVEPOINT', 'commit'],
    ]);
  });

  test("rejects when its function gives something else, such as an ORM's own object", async () => {
    class Service {
      @transactional(({ args: [given] }) => given as Transactions)
      async save(_given: unknown) {}
    }
    for (const given of [undefined, { transaction: fail }]) {
      await expect(new Service().save(given)).rejects.toThrow('expected its function to give a Transactions');
    }
  });

  test("with retries, can't surround a generator", async () => {
    const { db, log } = recording();
    class Service {
      @transactional(() => db, { retries: 1 })
      async *each() {
        yield 1;
      }
    }
    await expect(new Service().each().next()).rejects.toThrow('a transaction with retries');
    expect(log).toEqual([]);
  });
});

describe('@transactional with no function', () => {
  class Service {
    [property: string | symbol]: unknown;

    constructor(properties: object) {
      Object.assign(this, properties);
    }

    @transactional()
    async save() {}

    @transactional({ isolation: 'serializable' })
    async strict() {}
  }

  test("uses each instance's own property, whatever its name, and takes options", async () => {
    const [first, second] = [recording(), recording()];
    await new Service({ db: first.db, alias: first.db }).save();
    await new Service({ [Symbol('db')]: second.db }).strict();
    expect([first.log, second.log]).toEqual([
      ['begin', 'commit'],
      ['begin serializable', 'commit'],
    ]);
  });

  test('follows a property that is assigned again, and touches no other', async () => {
    const [first, second] = [recording(), recording()];
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    const service = Object.defineProperty(new Service({ proxy, db: first.db }), 'lazy', { get: fail });
    await service.save();
    service.db = second.db;
    await service.save();
    expect([first.log.length, second.log.length]).toEqual([2, 2]);
  });

  test('works on a class, and on a static method', async () => {
    const { db, log } = recording();
    @transactional({ except: ['read'] })
    class Whole {
      static readonly db = db;
      readonly db = db;
      @transactional({ isolation: 'serializable' })
      static async clear() {}
      async write() {}
      async read() {}
    }
    await Promise.all([new Whole().write(), new Whole().read()]);
    await Whole.clear();
    expect(log).toEqual(['begin', 'commit', 'begin serializable', 'commit']);
  });

  test('with no database or with two, names the class and the fix, and begins nothing', async () => {
    const [first, second] = [recording(), recording()];
    await expect(new Service({}).save()).rejects.toThrow(/Service has no Transactions property.*Inject one/);
    await expect(new Service({ main: first.db, reports: second.db }).save()).rejects.toThrow(
      'Service has several Transactions (main, reports). Pick one with ({ self }) => self.main.',
    );
    await expect(Service.prototype.save.call(undefined)).rejects.toThrow('Bind the method');
    expect([first.log, second.log]).toEqual([[], []]);
  });
});

describe('bad input', () => {
  const { db } = recording();
  const define = (...args: unknown[]) => {
    const decorator = (transactional as (...given: unknown[]) => (...target: unknown[]) => undefined)(
      ...args,
    );
    class Service {
      @decorator async save() {}
    }
    return Service;
  };

  test.each([
    [{ propagation: 'nested' }, /propagation/],
    [{ isolation: 'serializable; DROP TABLE notes' }, /isolation/],
    [{ retries: -1 }, /retries/],
    [{ retries: 1.5 }, /retries/],
    [{ rollbackIf: true }, /rollbackIf/],
    [{ retry: 1 }, /retry/],
    [null, /options/],
  ])('the options %j are refused before any call', (options, message) => {
    expect(() => db.transaction(options as never)).toThrow(message);
    expect(() => define(() => db, options)).toThrow(message);
  });

  test.each([
    ['a Transactions in place of a function', () => define(db), '({ self }) => self.db'],
    ['no driver', () => new Transactions({} as never), 'a driver, such as pgDriver(pool)'],
    ['no limit', () => recording({ maxWaitMs: Infinity }), 'maxWaitMs'],
    ['a hook that is no function', () => db.afterCommit(Promise.resolve() as never), 'the hook'],
    ['a proxy of no function', () => db.proxy({} as never), 'db.proxy'],
  ])('%s is refused', (_name, misuse, message) => {
    expect(misuse).toThrow(message);
  });

  test('an exit stack refuses a transaction, since the work after it would run outside', async () => {
    const { db, log } = recording();
    const call = within(new AsyncExitStack(), (stack) => stack.enterContext(db.transaction() as never));
    await expect(call).rejects.toThrow(/enclose|surround/);
    expect(log).toEqual([]);
  });

  test("one db.transaction() can be used in turn, but can't be entered twice at once", async () => {
    const context = db.transaction();
    await expect(within(context, () => within(context, ignore))).rejects.toThrow(
      /transaction.*entered|in use/,
    );
    expect(await within(context, () => 7)).toBe(7);
  });
});

describe("a driver of the user's", () => {
  test("that can't begin gives its own error", async () => {
    const body = jest.fn();
    await expect(within(withDriver(fail).transaction(), body)).rejects.toBe(boom);
    await expect(within(withDriver(async () => {}).transaction(), body)).rejects.toThrow('must call run');
    expect(body).not.toHaveBeenCalled();
  });

  test("that replaces the body's error doesn't hide it", async () => {
    const [own, replacement] = [new Error('own'), new Error('replacement')];
    const db = withDriver((run) => run('handle').catch(() => Promise.reject(replacement)));
    await expect(within(db.transaction(), () => Promise.reject(own))).rejects.toBe(own);
    expect(own.cause).toBe(replacement);
  });

  test('that ends the transaction under the body fails the call', async () => {
    const timeout = gate();
    const db = withDriver((run) => Promise.race([run('handle'), timeout]));
    const call = within(db.transaction(), () => (timeout.fail(boom), flush()));
    await expect(call).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ROLLED_BACK', cause: boom });
  });

  test('without execute has no savepoints', async () => {
    const db = withDriver((run) => run('handle'));
    const call = within(db.transaction(), () => within(db.transaction({ propagation: 'savepoint' }), ignore));
    await expect(call).rejects.toThrow('this driver has no savepoints');
  });

  test.each(['EPIPE', '08006', '53100', '57P01', '40003', undefined])(
    'whose COMMIT fails with the code %s leaves the outcome unknown',
    async (code) => {
      const cause = Object.assign(new Error('failed'), { code });
      const db = withDriver((run) => run('handle').then(() => Promise.reject(cause)));
      await expect(within(db.transaction(), ignore)).rejects.toMatchObject({
        code: 'ERR_COMMIT_UNKNOWN',
        cause,
      });
    },
  );
});

describe('savepoints that wait', () => {
  const inParallel = (db: Transactions, count: number, body: () => unknown) =>
    within(db.transaction(), () =>
      Promise.all(
        Array.from({ length: count }, () => within(db.transaction({ propagation: 'savepoint' }), body)),
      ),
    );

  test('are held to maxWaitMs one by one, not together', async () => {
    jest.useFakeTimers();
    const { db, log } = recording({ maxWaitMs: 100 });
    const call = inParallel(db, 5, () => new Promise((resolve) => setTimeout(resolve, 90)));
    await jest.advanceTimersByTimeAsync(450);
    await call;
    expect(log.at(-1)).toBe('commit');
    expect(jest.getTimerCount()).toBe(0);
  });

  test('may be too many to wake each at every turn', async () => {
    expect(await inParallel(recording({ maxWaitMs: 50_000 }).db, 20_000, ignore)).toHaveLength(20_000);
  });
});

test('with no transaction a hook runs at once, and its failure is its own', async () => {
  const { db } = recording();
  const hook = jest.fn(() => Promise.reject(boom));
  const pending = db.afterCommit(hook);
  expect(hook).toHaveBeenCalledTimes(1);
  await expect(pending).rejects.toBe(boom);
});

test("a lock's release that fails after the commit is reported, and the result stands", async () => {
  const { db } = recording();
  const onReleaseError = jest.fn();
  const provider = { tryAcquire: async () => ({ release: fail }) };
  expect(await within([db.transaction(), lock('a', { provider, onReleaseError })], () => 7)).toBe(7);
  expect(onReleaseError.mock.calls).toEqual([[boom, 'a']]);
});

test("db.proxy resolves a method when it is called, and passes on writes and 'in'", async () => {
  const { db } = recording();
  const made = (name: string) => ({
    name,
    tell() {
      return this.name;
    },
  });
  const targets: Record<string, ReturnType<typeof made>> = { plain: made('plain'), handle: made('handle') };
  const proxy = db.proxy((handle) => targets[handle]);
  const tell = Reflect.get(proxy, 'tell');
  proxy.name = 'renamed';
  expect([tell(), await within(db.transaction(), () => tell()), 'name' in proxy]).toEqual([
    'renamed',
    'handle',
    true,
  ]);
});
