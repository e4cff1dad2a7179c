/** Read locks, and limits with a provider. */
import {
  currentSignal,
  detached,
  fencingToken,
  limited,
  lock,
  locked,
  within,
  type LockProvider,
  type Share,
} from 'context-decorators';
import { snapshot } from 'context-decorators/diagnostics';
import { MemoryLocks } from 'context-decorators/testing';
import { mayHaveCommitted } from 'context-decorators/transactions';
import { flush } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeDatabase } from './fake-database.js';
import { FakeProvider } from './fake-provider.js';
import { limitOf } from './kinds.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

type Options = Parameters<typeof lock>[1];
const nothing = () => undefined;

let server: MemoryLocks;
beforeEach(() => {
  server = new MemoryLocks();
});

/** A provider object of its own has a queue of its own, as another process does. */
const connect = (): Required<Omit<LockProvider, 'holderOf'>> => ({
  tryAcquire: (key) => server.tryAcquire(key),
  acquire: (key, options) => server.acquire(key, options),
  tryAcquireShared: jest.fn((key: string, share: Share) => server.tryAcquireShared(key, share)),
  acquireShared: (key, share, options) => server.acquireShared(key, share, options),
});

describe.each(['in the process', 'with a provider'])('a read lock %s', (where) => {
  const write = (options?: Options) =>
    lock('k', { provider: where === 'in the process' ? undefined : server, ...options });
  const read = (options?: Options) => write({ mode: 'read', ...options });

  test('runs readers together and a writer alone, and lets neither pass the other', async () => {
    const { log, start, finish } = scene();
    for (const name of ['r1', 'r2', 'w1', 'r3', 'r4', 'w2'])
      start(name, name.startsWith('r') ? read() : write());
    await flush();
    expect(snapshot().locks.map(({ waiters }) => waiters.length)).toEqual([4, 0]);
    start('hasty', read({ ifBusy: 'throw' }));
    await finish('r1', 'r2', 'w1', 'r3', 'r4', 'w2');
    expect(log.join()).toBe(
      'r1 in,r2 in,hasty LockBusyError,r1 out,r2 out,w1 in,w1 out,r3 in,r4 in,r3 out,r4 out,w2 in,w2 out',
    );
  });

  test('lets in the readers behind a writer that gives up', async () => {
    const { log, start, finish } = scene();
    start('r1', read());
    start('writer', write({ timeoutMs: 10 }));
    start('r2', read());
    await elapse(10);
    expect(log.sort()).toEqual(['r1 in', 'r2 in', 'writer LockTimeoutError']);
    await finish('r1', 'r2');
  });

  test.each([read, write])(
    'inside a holder, runs readers together and ahead of a waiting writer (%#)',
    async (outer) => {
      const { log, start, finish } = scene();
      await within(outer(), async () => {
        detached(() => start('writer', write()));
        for (const name of ['a', 'b']) start(name, read());
        await finish('writer', 'a', 'b');
      });
      await flush();
      expect(log.join()).toBe('a in,b in,a out,b out,writer in,writer out');
    },
  );

  test('refuses to write while reading, also from a transaction inside the reader', async () => {
    const writing = () => within(write(), nothing);
    for (const inner of [writing, () => new FakeDatabase().tx(writing)]) {
      await expect(within(read(), inner)).rejects.toMatchObject({
        code: 'ERR_DEADLOCK',
        key: 'k',
        message: expect.stringContaining('Take it for writing from the start') as unknown,
      });
    }
  });

  test('has a minHoldMs and a maxHoldMs for each reader', async () => {
    const { log, start, finish } = scene();
    start('stuck', read({ maxHoldMs: 50 }));
    start('brief', read({ minHoldMs: 100 }));
    start('writer', write());
    await finish('brief', 'writer');
    await elapse(99);
    expect(log).toEqual(['stuck in', 'brief in', 'brief out']);
    await elapse(1);
    await finish('stuck');
    expect(log.slice(3)).toEqual(['writer in', 'writer out', 'stuck out', 'stuck LockLostError']);
  });
});

describe('readers with a provider', () => {
  test('share the lease that they waited for, and a later one waits behind the writer of another process', async () => {
    const { log, start, finish } = scene();
    const provider = connect();
    for (const name of ['a', 'b', 'c']) start(name, lock('k', { provider, mode: 'read' }));
    await flush();
    expect(provider.tryAcquireShared).toHaveBeenCalledTimes(1);
    start('writer', lock('k', { provider: connect() }));
    await flush();
    start('late', lock('k', { provider, mode: 'read' }));
    await finish('late', 'writer', 'a', 'b', 'c');
    expect(log.slice(3).join()).toBe('a out,b out,c out,writer in,writer out,late in,late out');
  });

  test("ask anew when the first waiter's mode changes", async () => {
    const { log, start, finish } = scene();
    start('theirs', lock('k', { provider: connect(), mode: 'read' }));
    await flush();
    start('writer', lock('k', { provider: server, timeoutMs: 10 }));
    start('reader', lock('k', { provider: server, mode: 'read' }));
    await elapse(10);
    expect(log.sort()).toEqual(['reader in', 'theirs in', 'writer LockTimeoutError']);
    await finish('reader', 'theirs');
  });

  test('each learn of a loss that only the server knows of, and the lease is released once', async () => {
    const { log, start, finish } = scene();
    const loss = new AbortController();
    const lease = { signal: loss.signal, release: jest.fn(), confirm: async () => loss.abort() };
    const provider = { tryAcquire: () => fail('unused'), tryAcquireShared: async () => lease };
    for (const name of ['a', 'b']) start(name, lock('k', { provider, mode: 'read' }));
    await finish('a');
    expect([log.at(-1), lease.release.mock.calls.length]).toEqual(['a LockLostError', 0]);
    await finish('b');
    expect([log.at(-1), lease.release.mock.calls.length]).toEqual(['b LockLostError', 1]);
  });

  test('each get an error of their own, which tells whether their work may have committed', async () => {
    const { errors, start, finish } = scene();
    const free = server.occupy('z');
    start('ran', lock('k', { provider: server, mode: 'read' }));
    start('waited', lock(['k', 'z'], { provider: server, mode: 'read' }));
    await flush();
    server.lose('k');
    await finish('ran');
    free();
    expect([errors.ran, errors.waited]).toMatchObject(Array(2).fill({ code: 'ERR_LOCK_LOST' }));
    expect([errors.ran, errors.waited].map(mayHaveCommitted)).toEqual([true, false]);
  });

  test("can't go on to write in a transaction, since the server may let another writer in between", async () => {
    const call = new FakeDatabase().tx(async () => {
      await within(lock('k', { provider: server, mode: 'read' }), nothing);
      await within(lock('k', { provider: server }), nothing);
    });
    await expect(call).rejects.toMatchObject({ code: 'ERR_DEADLOCK' });
  });
});

describe('a limit with a provider', () => {
  test('runs at most its permits among all processes, in turn', async () => {
    const { log, body, finish } = scene();
    const [ours, theirs] = [limitOf(3, 'k', connect()), limitOf(3, 'k', connect())];
    for (const name of ['a', 'b', 'C', 'D', 'e']) {
      void (name < 'a' ? theirs : ours)(() => body(name));
      await flush();
    }
    await finish('a', 'C', 'b', 'D', 'e');
    expect(log.join()).toBe('a in,b in,C in,a out,D in,C out,e in,b out,D out,e out');
  });

  test("with 'throw', refuses only the callers beyond its permits", async () => {
    const { log, body, watch, finish } = scene();
    const limit = limitOf(3, 'k', connect());
    void limitOf(3, 'k', connect())(() => body('theirs'));
    for (const name of ['a', 'b', 'c', 'd'])
      watch(
        name,
        limit(() => body(name), { ifBusy: 'throw' }),
      );
    await flush();
    expect(log.join()).toBe('theirs in,a in,b in,c LockBusyError,d LockBusyError');
    await finish('theirs', 'a', 'b');
  });

  test('polls a provider that has no queue', async () => {
    const { log, body, finish } = scene();
    const polled = () => limitOf(1, 'k', { ...connect(), acquireShared: undefined });
    for (const name of ['a', 'b']) void polled()(() => body(name));
    await finish('b', 'a');
    await elapse(20);
    expect(log.join()).toBe('a in,a out,b in,b out');
  });

  test("is apart from the lock on its key, whose token it doesn't hide", async () => {
    const limit = limitOf(1, 'k', server);
    const tokens = () =>
      within(lock('k', { provider: server }), async () => [
        fencingToken('k'),
        await limit(() => fencingToken('k')),
      ]);
    const [outer, inner] = await tokens();
    expect([typeof outer, inner]).toEqual(['bigint', outer]);
  });

  test('is confirmed before COMMIT, and aborts its signal at a loss', async () => {
    const database = new FakeDatabase();
    let reason: unknown;
    const call = limitOf(
      2,
      'k',
      server,
    )(() =>
      database
        .tx(() => server.setAvailable(false))
        .finally(() => (reason = currentSignal()?.reason as unknown)),
    );
    await expect(call).rejects.toMatchObject({ code: 'ERR_LOCK_LOST' });
    expect([database.log, reason]).toMatchObject([['ROLLBACK'], { code: 'ERR_LOCK_LOST' }]);
  });
});

describe("a provider that can't share", () => {
  class Prefixed extends MemoryLocks {
    override tryAcquire(key: string) {
      return super.tryAcquire(`tenant:${key}`);
    }
  }

  test.each([new FakeProvider(), new Prefixed()])(
    'is refused by name when the class is defined (%#)',
    (provider) => {
      const message = `got an instance of ${provider.constructor.name}. Give it a tryAcquireShared`;
      expect(() => lock('k', { provider, mode: 'read' })).toThrow(message);
      for (const decorator of [
        locked({ key: 'k', provider, mode: 'read' }),
        limited({ key: 'k', provider, permits: 1 }),
      ]) {
        expect(() =>
          decorator(
            class Job {
              async run() {}
            },
          ),
        ).toThrow(message);
      }
    },
  );

  test('is refused at the call if a function returns it', async () => {
    class Job {
      @limited({ key: 'k', permits: 2, provider: () => new FakeProvider() }) async run() {}
    }
    await expect(new Job().run()).rejects.toThrow('a provider that can share a key, for a limit');
  });
});
