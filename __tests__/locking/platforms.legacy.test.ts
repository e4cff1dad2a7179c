/** Each test loads bundles of the package into a realm of its own. */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { createContext, runInContext, type Context } from 'node:vm';
import type * as TransactionsEntry from 'context-decorators/transactions';
import { flush } from '../support/gate.js';
import { loadCopy } from '../support/package-copy.js';
import { releasedBundle } from '../support/released.js';
import { FakeProvider } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

const realmOf = (host: object) =>
  createContext({ performance, setTimeout, clearTimeout, AbortController, ...host });

function loadReleased(realm: Context) {
  const module = { exports: {} };
  const source = `(function (module, require) { ${readFileSync(releasedBundle(), 'utf8')} })`;
  (runInContext(source, realm) as (...args: unknown[]) => void)(module, createRequire(__filename));
  return module.exports as ReturnType<typeof loadCopy> & typeof TransactionsEntry;
}

function twoCopies(host: object) {
  const realm = realmOf(host);
  return [1, 2].map(() => loadCopy(realm));
}

describe('two installed copies', () => {
  const onNode = () => twoCopies({ process });

  test('share one queue for each key', async () => {
    const { log, start, finish } = scene();
    const [one, two] = onNode();
    expect(one.lock).not.toBe(two.lock);
    start('a', one.lock('k'));
    start('b', two.lock('k'));
    start('c', one.lock('k'));
    await finish('c', 'b', 'a');
    expect(log).toEqual(['a in', 'a out', 'b in', 'b out', 'c in', 'c out']);
  });

  test("re-enter each other's locks, on one lease", async () => {
    const [one, two] = onNode();
    const provider = new FakeProvider();
    const token = await one.within(one.lock('k', { provider }), () =>
      two.within(two.lock('k', { provider }), () => two.fencingToken('k')),
    );
    expect([token, provider.attempts.length, provider.released]).toEqual([1n, 1, ['k']]);
  });

  test('find a deadlock that runs through both', async () => {
    const { log, start, finish } = scene();
    const [one, two] = onNode();
    start('a', one.lock('a'), () => two.within(two.lock('b'), () => undefined));
    start('b', two.lock('b'), () => one.within(one.lock('a'), () => undefined));
    await finish('a', 'b');
    expect(log.slice(2).sort()).toEqual(['a out', 'b DeadlockError']);
  });
});

describe.each(['released', 'current'] as const)(
  'beside version 0.1.0, with the %s one used first',
  (first) => {
    async function load() {
      const realm = realmOf({ process });
      const versions = { released: loadReleased(realm), current: loadCopy(realm) };
      await versions[first].within(versions[first].lock('warm'), () => undefined);
      return versions;
    }

    test.each([
      ['released', 'current', undefined],
      ['current', 'released', undefined],
      // Like a database session, it lets its own process have a key twice.
      ['released', 'current', { tryAcquire: async () => ({ release() {} }) }],
      ['current', 'released', { tryAcquire: async () => ({ release() {} }) }],
    ] as const)(
      'a key of the %s one is refused to the %s one, until it is free (%#)',
      async (one, other, provider) => {
        const { log, errors, start, finish } = scene();
        const versions = await load();
        start('holder', versions[one].lock('k', { provider }));
        start('refused', versions[other].lock(['a', 'k'], { provider }));
        await finish('holder');
        start('later', versions[other].lock(['a', 'k'], { provider }));
        await finish('later');
        expect(log.join()).toBe('holder in,refused ContextError,holder out,later in,later out');
        expect(errors.refused.message).toContain('the lock "k": another version of context-decorators');
      },
    );

    test('a lock passes to its transaction, which a loss dooms that only a fresh read finds', async () => {
      const { released, current } = await load();
      const db = new released.Transactions({ handle: {}, begin: (run) => run({}) });
      const [loss, release] = [new AbortController(), jest.fn()];
      let isOverdue = false;
      const lease = {
        release,
        get signal() {
          if (isOverdue) loss.abort();
          return loss.signal;
        },
      };
      const call = released.within(db.transaction(), async () => {
        await current.within(
          current.lock('k', { provider: { tryAcquire: async () => lease } }),
          () => undefined,
        );
        isOverdue = release.mock.calls.length === 0;
      });
      await expect(call).rejects.toMatchObject({ code: 'ERR_LOCK_LOST' });
      expect(release).toHaveBeenCalledTimes(1);
    });
  },
);

describe('with no async-local storage, locks behave as with reentrant: false', () => {
  test('they exclude, and a nested call waits', async () => {
    const { log, start, finish } = scene();
    const [{ lock, within }] = twoCopies({});
    start('a', lock('k'), () => within(lock('k', { timeoutMs: 10 }), () => log.push('nested')));
    start('b', lock('k'));
    await finish('b', 'a');
    await elapse(9);
    expect(log).toEqual(['a in']);
    await elapse(1);
    expect(log.sort()).toEqual(['a LockTimeoutError', 'a in', 'b in', 'b out']);
  });

  test('a stack takes them, the body has no token or signal, and a lost lease still fails the call', async () => {
    const [{ AsyncExitStack, currentSignal, fencingToken, lock, within }] = twoCopies({});
    const provider = new FakeProvider();
    const seen: unknown[] = [];
    const call = within(new AsyncExitStack(), async (stack) => {
      await stack.enterContext(lock('k', { provider }));
      seen.push(fencingToken('k'), currentSignal());
      provider.lose('k');
    });
    await expect(call).rejects.toMatchObject({ code: 'ERR_LOCK_LOST' });
    await flush();
    expect([seen, provider.released]).toEqual([[undefined, undefined], ['k']]);
  });
});
