/** What needs no database: options, keys, fingerprints and results. */
import { runInNewContext } from 'node:vm';
import { abortOn, fromCallback, timed, withContext, within } from 'context-decorators';
import { drain } from 'context-decorators/diagnostics';
import {
  createIdempotencyTable,
  idempotent,
  IdempotencyBusyError,
  IdempotencyMismatchError,
  sqlRecords,
} from 'context-decorators/idempotency';
import { fakeDriver } from 'context-decorators/testing';
import { transactional, Transactions, type Driver } from 'context-decorators/transactions';
import fc from 'fast-check';
import {
  decodeResult,
  digestOf,
  encodeResult,
  fingerprintOf,
} from '../../src/adapters/idempotency/values.js';
import { refuseConnectionWaits } from '../../src/transactions/attempt.js';
import { flush, gate } from '../support/gate.js';
import { sweepingKeys } from './sweeping-keys.js';

const GLOBAL = { name: 'work', scope: 'global', key: () => 'k' } as const;

type Records = NonNullable<Driver<unknown>['records']>;

function setUp(options: object = {}, body: (...args: unknown[]) => unknown = () => 'done') {
  const driver = fakeDriver({});
  const ran = jest.fn(body);
  class Service {
    readonly db = new Transactions(driver);

    @idempotent({ ...GLOBAL, key: ({ args: [key] }) => key as string, ...options })
    async work(_key: unknown, ...rest: unknown[]): Promise<unknown> {
      return await ran(...rest);
    }
  }
  return { service: new Service(), ran, log: driver.log, records: driver.records as Records };
}

afterEach(() => {
  jest.useRealTimers();
  jest.restoreAllMocks();
});

const conflict = () => Object.assign(new Error('conflict'), { code: '40001' });

describe('a repeat', () => {
  test('returns the result, and runs neither the body nor its hooks', async () => {
    const hook = jest.fn();
    const { service, ran } = setUp({}, () => (void service.db.afterCommit(hook), { id: 1 }));
    expect([await service.work('a'), await service.work('a')]).toEqual([{ id: 1 }, { id: 1 }]);
    expect([ran.mock.calls.length, hook.mock.calls.length]).toEqual([1, 1]);
  });

  test.each([new Error('declined'), undefined])('runs if the first call threw %p', async (error) => {
    const { service, ran, log } = setUp();
    ran.mockRejectedValueOnce(error as never);
    await expect(service.work('a')).rejects.toBe(error);
    expect([await service.work('a'), log]).toEqual(['done', ['begin', 'rollback', 'begin', 'commit']]);
  });

  test('runs if rollbackIf undid the first call, whose result need not be storable', async () => {
    const rollbackIf = jest.fn((result: unknown) => result instanceof Error);
    const { service, ran, log } = setUp({ rollbackIf });
    ran.mockReturnValueOnce(new Error('declined'));
    expect(await service.work('a')).toBeInstanceOf(Error);
    expect([await service.work('a'), await service.work('a')]).toEqual(['done', 'done']);
    expect([log[1], ran.mock.calls.length, rollbackIf.mock.calls.length]).toEqual(['rollback', 2, 2]);
  });

  test('runs once the record has expired', async () => {
    jest.useFakeTimers();
    const { service, ran } = setUp();
    await service.work('a');
    jest.advanceTimersByTime(24 * 3600_000 - 1);
    await service.work('a');
    expect(ran).toHaveBeenCalledTimes(1);
    jest.advanceTimersByTime(1);
    await service.work('a', 'other arguments');
    expect(ran).toHaveBeenCalledTimes(2);
  });

  test('waits for the first call with no transaction of its own, until maxWaitMs or an abort', async () => {
    jest.useFakeTimers();
    const held = gate<string>();
    const { service, log } = setUp({}, () => held);
    const controller = new AbortController();
    const first = service.work('a');
    const late = service.work('a').catch((error: unknown) => error);
    const aborted = within(abortOn(controller.signal), () => service.work('a')).catch(
      (error: unknown) => error,
    );
    await flush();
    controller.abort('gone');
    expect(await aborted).toBe('gone');
    await jest.advanceTimersByTimeAsync(10_000);
    expect(await late).toBeInstanceOf(IdempotencyBusyError);
    const patient = service.work('a');
    await flush();
    expect(log).toEqual(['begin']);
    held.open('paid');
    expect([await first, await patient]).toEqual(['paid', 'paid']);
  });

  test('by a runner above the method gets the stored result', async () => {
    const ran = jest.fn(() => 'paid');
    class Service {
      readonly db = new Transactions(fakeDriver({}));
      @withContext(() => fromCallback(async (body) => (await Promise.resolve(body()), body())))
      @idempotent(GLOBAL)
      async work() {
        return ran();
      }
    }
    expect([await new Service().work(), ran.mock.calls.length]).toEqual(['paid', 1]);
  });

  test('from the body of the first call is refused at once', async () => {
    const { service } = setUp({}, (): unknown => service.work('a'));
    await expect(service.work('a')).rejects.toThrow(IdempotencyBusyError);
  });
});

describe('a conflict over the record', () => {
  test('uses none of the retries that the body needs', async () => {
    const { service, ran, records } = setUp({ retries: 1 });
    jest.spyOn(records, 'claim').mockRejectedValueOnce(conflict());
    ran.mockRejectedValueOnce(conflict() as never);
    expect(await service.work('a')).toBe('done');
  });

  test('is IdempotencyBusyError after maxWaitMs, however many retries there are', async () => {
    jest.useFakeTimers();
    const { service, records } = setUp({ retries: 1000 });
    jest.spyOn(records, 'claim').mockRejectedValue(conflict());
    let error: unknown;
    service.work('a').catch((thrown: unknown) => (error = thrown));
    await jest.advanceTimersByTimeAsync(9_800);
    expect(error).toBeUndefined();
    await jest.advanceTimersByTimeAsync(400);
    expect(error).toMatchObject({ code: 'ERR_IDEMPOTENCY_BUSY', cause: { code: '40001' } });
  });

  test('keeps a drain waiting', async () => {
    const { service, ran, records } = setUp();
    const claim = jest.spyOn(records, 'claim');
    for (let count = 0; count < 6; count++) claim.mockRejectedValueOnce(conflict());
    const call = service.work('a');
    await flush();
    await drain();
    expect(ran).toHaveBeenCalledTimes(1);
    await call;
  });
});

test('a repeat that is waiting when a shutdown gives up never starts', async () => {
  const held = gate<string>();
  const { service, ran } = setUp({}, () => held);
  const calls = Promise.allSettled([service.work('a'), service.work('a')]);
  await flush();
  refuseConnectionWaits('shutting down');
  held.fail(new Error('abandoned'));
  expect((await calls)[1]).toEqual({ status: 'rejected', reason: 'shutting down' });
  expect(ran).toHaveBeenCalledTimes(1);
});

describe('the sweep', () => {
  const [key] = sweepingKeys('work');
  function sweeping(options?: object, sweep: () => unknown = () => undefined) {
    const made = setUp(options);
    made.records.sweep = async () => (made.log.push('sweep'), await sweep());
    return made;
  }

  test("of a 'new' call follows the commit of the transaction around that", async () => {
    const { service, log } = sweeping({ propagation: 'new' });
    await within(service.db.transaction(), () => service.work(key));
    expect(log).toEqual(['begin', 'begin', 'commit', 'commit', 'begin', 'sweep', 'commit']);
  });

  test('logs its failure, and the call returns', async () => {
    const logged = jest.spyOn(console, 'error').mockImplementation();
    const { service } = sweeping({}, () => Promise.reject(new Error('no DELETE privilege')));
    expect([await service.work(key), logged.mock.calls.length]).toEqual(['done', 1]);
  });

  test('stops quietly when its caller is aborted', async () => {
    const logged = jest.spyOn(console, 'error').mockImplementation();
    const controller = new AbortController();
    const { service, log } = sweeping({}, () => controller.abort());
    expect(await within(abortOn(controller.signal), () => service.work(key))).toBe('done');
    expect([log, logged.mock.calls]).toEqual([['begin', 'commit', 'begin', 'sweep', 'rollback'], []]);
  });
});

describe('keys', () => {
  test('each name, scope and key has a record of its own, and 7 is the same key as "7"', async () => {
    const { service, ran } = setUp({
      scope: ({ args }: { args: unknown[] }) => args[1],
      fingerprint: () => 0,
    });
    const calls = [
      ['a', 'bc'],
      ['ab', 'c'],
      ['A', 'bc'],
      ['a ', 'bc'],
      ['\ud800', 'x'],
      ['\ud801', 'x'],
      [7, 1],
      ['7', 1n],
    ];
    for (const [key, scope] of calls) await service.work(key, scope);
    expect(ran).toHaveBeenCalledTimes(calls.length - 1);
  });

  test.each([undefined, null, '', NaN, Infinity, true, {}, ['a'], Promise.resolve('a')])(
    '%p is refused as a key and as a scope, before anything begins',
    async (bad) => {
      const { service, log } = setUp({ scope: ({ args }: { args: unknown[] }) => args[1] });
      await expect(service.work(bad, 'ann')).rejects.toThrow(/expected key to return a non-empty string/);
      await expect(service.work('a', bad)).rejects.toThrow(/expected scope to return a non-empty string/);
      expect(log).toEqual([]);
    },
  );
});

describe('fingerprints', () => {
  class Order {
    note?: string;
    constructor(readonly cents: number) {}
  }
  class Money {
    #cents = 5;
    get cents() {
      return this.#cents;
    }
  }
  const cycle: unknown[] = [];
  cycle.push(cycle, cycle);

  test.each([
    ['the order of keys', [{ a: 1, b: { c: 2, d: 3 } }], [{ b: { d: 3, c: 2 }, a: 1 }]],
    ['an undefined property or last argument', [{ a: 1, b: undefined }, undefined], [{ a: 1 }]],
    ['a class with only fields', [new Order(5)], [{ cents: 5 }]],
    // Fastify parses a query string into such an object.
    [
      'an empty prototype',
      [Object.assign(Object.create(Object.create(null) as object), { a: 1 })],
      [{ a: 1 }],
    ],
  ])('%s makes no difference', async (_title, first, second) => {
    const { service, ran } = setUp();
    await service.work('k', ...first);
    await service.work('k', ...second);
    expect(ran).toHaveBeenCalledTimes(1);
  });

  test.each([
    [1, '1'],
    [1, 1n],
    [null, undefined],
    [NaN, null],
    [
      [1, 2],
      [2, 1],
    ],
    [new Date(1), new Date(2)],
    [new Date(1), { $date: '1' }],
    [Buffer.from('a'), Buffer.from('b')],
    [new Order(5), new Order(6)],
  ])('%p differs from %p', async (first, second) => {
    const { service } = setUp();
    await service.work('k', first);
    await expect(service.work('k', second)).rejects.toThrow(IdempotencyMismatchError);
  });

  test.each([[new Money()], [new Map()], [() => 1], [Symbol()], [{ at: new URL('http://a') }], [cycle]])(
    'an argument that has no plain value is refused (%#), unless the fingerprint leaves it out',
    async (argument) => {
      await expect(setUp().service.work('k', argument)).rejects.toThrow(/Give a fingerprint/);
      expect(await setUp({ fingerprint: () => 'same' }).service.work('k', argument)).toBe('done');
    },
  );
});

describe('results', () => {
  test('any plain data comes back equal, through ASCII text', () => {
    const key = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.constantFrom('$', '$date', '$$date', '__proto__', 'toString', 'constructor'),
    );
    const values = fc.anything({ key, withBigInt: true, withDate: true, stringUnit: 'binary' });
    fc.assert(
      fc.property(values, (value) => {
        const text = encodeResult('test', [value, Buffer.from('é'), new Uint8Array([0, 255])]);
        expect(text).toMatch(/^[ -\x7f]*$/);
        expect(decodeResult(text)).toEqual([value, Buffer.from('é'), new Uint8Array([0, 255])]);
      }),
      { seed: 1, numRuns: 500 },
    );
  });

  test('data from another realm is plain too', () => {
    const foreign: unknown = runInNewContext('({ list: [new Date(5)] })');
    expect(decodeResult(encodeResult('test', foreign))).toStrictEqual({ list: [new Date(5)] });
  });

  class User {
    name = 'ann';
    password = 'secret';
    toJSON() {
      return { name: this.name };
    }
  }

  test.each([
    [new User()],
    [{ users: new Set() }],
    [Object.defineProperty({}, 'toJSON', { value: () => 1 })],
    [{ [Symbol()]: 1 }],
    [Object.assign([1], { count: 1 })],
    [new Array(3)],
    [new Float32Array(1)],
  ])('one that would not is refused before the commit (%#)', async (result) => {
    const { service, log } = setUp({}, () => result);
    await expect(service.work('k')).rejects.toThrow(/give a codec/);
    expect(log).toEqual(['begin', 'rollback']);
  });

  test('a codec carries an entity', async () => {
    const codec = {
      encode: (user: User) => user.name,
      decode: (name: string) => Object.assign(new User(), { name }),
    };
    const { service } = setUp({ codec }, () => new User());
    expect([await service.work('k'), await service.work('k')]).toStrictEqual([new User(), new User()]);
  });
});

test('the stored format is fixed', () => {
  const value = {
    b: [1, -0, 2n, undefined, null],
    a: new Date(5),
    $c: Buffer.from('hi'),
    é: new Uint8Array([1]),
  };
  expect(encodeResult('test', value)).toBe(
    '{"b":[1,{"$number":"-0"},{"$bigint":"2"},{"$undefined":""},null],"a":{"$date":"5"},"$$c":{"$buffer":"aGk="},"\\u00e9":{"$bytes":"AQ=="}}',
  );
  expect(digestOf(['pay', 'ann', 'k'])).toBe(
    '2de4d0e690fd625031b888a72b4743a38d6f7340120541f7f5e8de7bac7e4e93',
  );
  expect(fingerprintOf('test', [{ b: 1, a: 2n }])).toBe(
    '6b3650e279ba6abec1a1f08deb0f977b2812a144cc2fc76ee17ebad6598e24ff',
  );
});

describe('when the class is defined', () => {
  test.each([
    [{ name: '' }, /name to be a non-empty string/],
    [{ key: 'fixed' }, /key to be a function/],
    [{ scope: undefined }, /scope to be a function or 'global'/],
    [{ db: {} }, /expected a function/],
    [{ fingerprint: 1 }, /fingerprint to be a function/],
    [{ ttlMs: 0 }, /ttlMs to be a whole number/],
    [{ ttlMs: Infinity }, /ttlMs to be a whole number/],
    [{ codec: { encode: String } }, /codec.decode to be a function/],
    [{ readOnly: true }, /can't have readOnly/],
    [{ propagation: 'suspend' }, /can't have propagation: 'suspend'/],
    [{ propagation: 'never' }, /can't have propagation: 'never'/],
    [{ isolation: 'snapshot' }, /isolation to be one of/],
    [{ ttl: 5 }, /no option "ttl"/],
  ])('%p is refused', (options, message) => {
    expect(() => setUp(options)).toThrow(message);
  });

  test('@transactional on the same method is refused, in either order', () => {
    expect(() => {
      class Service {
        @transactional()
        @timed()
        @idempotent(GLOBAL)
        async work() {}
      }
      return Service;
    }).toThrow(/@idempotent is @transactional as well/);
    expect(() => {
      class Service {
        @idempotent(GLOBAL)
        @transactional()
        async work() {}
      }
      return Service;
    }).toThrow(/@idempotent is @transactional as well/);
  });

  test('a generator is refused, since it has no one result', () => {
    expect(() => {
      class Service {
        @idempotent(GLOBAL)
        async *work() {}
      }
      return Service;
    }).toThrow(/a generator has no one result/);
  });

  test('a class is refused, since its methods would share one name', () => {
    expect(() => {
      @idempotent(GLOBAL)
      class Service {
        async work() {}
      }
      return Service;
    }).toThrow(/Put it on each method/);
  });
});

test('in a @transactional class it is the method’s one transaction, with the class’s database and isolation', async () => {
  const begun: unknown[] = [];
  const fake = fakeDriver({});
  const db = new Transactions({
    ...fake,
    begin: (run, options) => (begun.push([options.isolation, options.readOnly]), fake.begin(run, options)),
  });
  class Base {
    readonly other = new Transactions(fakeDriver({}));
    @idempotent(GLOBAL)
    async work() {
      return db.isActive;
    }
  }
  @transactional(() => db, { isolation: 'serializable', readOnly: true, inherited: true })
  class Service extends Base {}

  expect([await new Service().work(), await new Base().work()]).toEqual([true, false]);
  expect(begun).toEqual([['serializable', undefined]]);
});

test('a driver with no records, and what is no database, are refused by name', async () => {
  const db = new Transactions({ handle: {}, begin: (run) => run({}) });
  await expect(setUp({ db: () => db }).service.work('k')).rejects.toThrow(/this driver keeps no records/);
  await expect(createIdempotencyTable({} as never)).rejects.toThrow(/expected a Transactions/);
  expect(() => sqlRecords('oracle' as never, {} as never)).toThrow(
    /expected 'postgresql', 'mysql' or 'sqlite'/,
  );
});
