import { Controller, Injectable, Scope, SetMetadata } from '@nestjs/common';
import { limited, lock, LockBusyError, locked, within } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

describe('with no key', () => {
  test("an instance's methods share one lock, apart from other instances' and the class's", async () => {
    const { log, body, finish } = scene();
    class Counter {
      @locked() static async reset(name: string) {
        await body(name);
      }
      @locked() async add(name: string) {
        await body(name);
      }
      @locked() async remove(name: string) {
        await body(name);
      }
    }
    const [one, two] = [new Counter(), new Counter()];
    void Promise.all([one.add('add'), one.remove('remove'), two.add('other')]);
    void Promise.all([Counter.reset('r1'), Counter.reset('r2')]);
    await finish('add', 'r1');
    expect(log).toEqual(['add in', 'other in', 'r1 in', 'add out', 'remove in', 'r1 out', 'r2 in']);
    await finish('remove', 'other', 'r2');
  });

  test('a static method is locked on the class that declares it, whichever class is called', async () => {
    const { log, body, finish } = scene();
    class Base {
      @locked() static async run(name: string) {
        await body(name);
      }
    }
    class Derived extends Base {
      static override run(name: string) {
        return super.run(name);
      }
      @locked() static async own() {
        log.push('own');
      }
    }
    void Promise.all([Base.run('base'), Derived.run('derived'), Derived.own()]);
    await finish('derived', 'base');
    expect(log).toEqual(['base in', 'own', 'base out', 'derived in', 'derived out']);
  });

  test.each([
    ['a provider', Injectable({ scope: Scope.REQUEST })],
    ['a controller', Controller()],
    ['a resolver', SetMetadata('graphql:resolver_type', undefined)],
  ])("on %s of NestJS, all instances share a lock or limit, apart from another class's", async (_, mark) => {
    const counts = { locked: 0, limited: 0 };
    const add = async (name: keyof typeof counts) => {
      const before = counts[name];
      await flush();
      counts[name] = before + 1;
    };
    class Counter {
      @locked() async add() {
        await add('locked');
      }
      @limited({ permits: 1 }) async addLimited() {
        await add('limited');
      }
      @locked({ ifBusy: 'throw' }) async look() {}
    }
    class Other extends Counter {}
    mark(Counter);
    const calls = Array.from({ length: 5 }, () => [new Counter().add(), new Counter().addLimited()]);
    await Promise.all([...calls.flat(), new Other().look()]);
    expect(counts).toEqual({ locked: 5, limited: 5 });
  });

  test('a call that has lost its instance is refused', async () => {
    class Counter {
      @locked() async add() {}
    }
    await expect(new Counter().add.call(undefined)).rejects.toThrow(
      /add: expected to be called on an instance, got undefined/,
    );
  });

  test('on a class it locks every method but the excepted, and makes a sync one async', async () => {
    const { log, body, finish } = scene();
    @locked({ except: ['peek'] })
    class Store {
      async load() {
        await body('load');
      }
      size(): unknown {
        return log.push('size');
      }
      peek() {
        return log.push('peek');
      }
    }
    const store = new Store();
    void store.load();
    const size = store.size();
    expect(store.peek()).toBe(2);
    await finish('load');
    expect(log).toEqual(['load in', 'peek', 'load out', 'size']);
    await expect(size).resolves.toBe(4);
  });
});

describe('with a key', () => {
  test('the lock is shared by every instance and by lock(), and other keys run beside it', async () => {
    const { log, body, start, finish } = scene();
    class Accounts {
      @locked({ key: ({ args: [id] }) => id }) async edit(_id: number, name: string) {
        await body(name);
      }
    }
    void Promise.all([
      new Accounts().edit(1, 'a'),
      new Accounts().edit(1, 'b'),
      new Accounts().edit(2, 'other'),
    ]);
    start('c', lock('1'));
    await finish('c', 'b', 'a', 'other');
    expect(log.join()).toBe('a in,other in,a out,b in,b out,c in,c out,other out');
  });

  test('a transfer from A to B beside one from B to A both finish, one after the other', async () => {
    const { log, body, start, finish } = scene();
    class Wallet {
      @locked({ key: ({ args: [from, to] }) => [from, to] }) async transfer(from: string, to: string) {
        await body(from + to);
      }
    }
    // With both keys taken, each transfer would be first in line for its own first key.
    start('both', lock(['A', 'B']));
    void Promise.all([new Wallet().transfer('A', 'B'), new Wallet().transfer('B', 'A')]);
    await finish('both', 'BA', 'AB');
    expect(log).toEqual(['both in', 'both out', 'AB in', 'AB out', 'BA in', 'BA out']);
  });

  test('an async key joins the queue once it is known, and its rejection is the outcome', async () => {
    const { log, body, watch, finish } = scene();
    class Files {
      @locked({ key: ({ args: [path] }) => path }) async write(_path: Promise<string>, name: string) {
        await body(name);
      }
    }
    const slow = gate<string>();
    watch('slow', new Files().write(slow, 'slow'));
    watch('quick', new Files().write(Promise.resolve('f'), 'quick'));
    watch('broken', new Files().write(Promise.reject(new RangeError()), 'broken'));
    await flush();
    slow.open('f');
    await finish('slow', 'quick');
    expect(log).toEqual(['quick in', 'broken RangeError', 'quick out', 'slow in', 'slow out']);
  });

  test('a key function that throws rejects the call, also of a method that is not declared async', async () => {
    class Files {
      @locked({ key: () => fail('no key') }) write() {
        return Promise.resolve();
      }
    }
    const call = new Files().write();
    await expect(call).rejects.toThrow('no key');
  });
});

describe("ifBusy: 'skip'", () => {
  class Job {
    @locked({ key: ['a', 'b'], ifBusy: 'skip' })
    async run(work: () => unknown): Promise<unknown> {
      return await work();
    }
  }

  test('gives undefined without running while any key is taken, and keeps none', async () => {
    const { start, finish } = scene();
    const work = jest.fn(() => 'ran');
    start('holder', lock('b'));
    expect(await new Job().run(work)).toBeUndefined();
    expect(await within(lock('a', { ifBusy: 'throw' }), () => 'free')).toBe('free');
    await finish('holder');
    expect(await new Job().run(work)).toBe('ran');
    expect(work).toHaveBeenCalledTimes(1);
  });

  test("doesn't swallow a LockBusyError that the body meets on another lock", async () => {
    const { start, finish } = scene();
    start('holder', lock('other'));
    const work = () => within(lock('other', { ifBusy: 'throw' }), () => 'ran');
    await expect(new Job().run(work)).rejects.toThrow(LockBusyError);
    await finish('holder');
  });
});

describe('on a generator', () => {
  class Feed {
    readonly log: string[] = [];
    @locked() async *read() {
      try {
        yield await this.touch('own');
        yield await this.touch('own again');
      } finally {
        this.log.push('finally');
      }
    }
    @locked({ ifBusy: 'skip' }) async *readIfFree() {
      yield 'item';
    }
    @locked({ timeoutMs: 10 }) async touch(name: string) {
      return this.log.push(name);
    }
  }

  test('the lock is held from the first step to an early close, and each step re-enters', async () => {
    const feed = new Feed();
    const items = feed.read();
    await feed.touch('before');
    await items.next();
    const outside = feed.touch('outside');
    await items.next();
    await items.return();
    await outside;
    expect(feed.log).toEqual(['before', 'own', 'own again', 'finally', 'outside']);
  });

  test('the consumer is outside the lock', async () => {
    const { log, watch } = scene();
    const feed = new Feed();
    const consume = async () => {
      for await (const item of feed.read()) await feed.touch(`consumer ${item}`);
    };
    watch('consumer', consume());
    await flush();
    await elapse(10);
    expect([...feed.log, ...log]).toEqual(['own', 'finally', 'consumer LockTimeoutError']);
  });

  test('a skipped one yields nothing', async () => {
    const feed = new Feed();
    const items = feed.read();
    await items.next();
    expect(await feed.readIfFree().next()).toEqual({ done: true, value: undefined });
    await items.return();
  });

  test('a sync one is refused, and keeps no lock', async () => {
    @locked()
    class Rows {
      *all() {
        yield 1;
      }
      async count() {
        return 1;
      }
    }
    const rows = new Rows();
    expect(() => [...rows.all()]).toThrow('Make the method an async generator');
    expect(await rows.count()).toBe(1);
  });
});
