/** Each test loads bundles of the package into a realm of its own. */
import { createContext, runInContext } from 'node:vm';
import { flush } from '../support/gate.js';
import { loadCopy } from '../support/package-copy.js';
import { FakeProvider } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

const realmOf = (host: object) =>
  createContext({ performance, setTimeout, clearTimeout, AbortController, ...host });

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

describe('beside another version', () => {
  /** What the released versions read, and make if it is missing, before they take a key or begin a transaction. */
  const TABLES = "globalThis[Symbol.for('context-decorators.lock-tables.v1')]";
  const LIMITS = "globalThis[Symbol.for('context-decorators.limit-tables.v1')]";
  const ACTIVITY = "globalThis[Symbol.for('context-decorators.activity.v1')]";
  const refusal = 'another version of context-decorators in this process';

  test.each([TABLES, LIMITS, ACTIVITY])(
    'that has made %s, a lock is refused, and a Mutex works',
    async (name) => {
      const realm = realmOf({ process });
      const { lock, Mutex, within } = loadCopy(realm);
      runInContext(`${name} = {}`, realm);
      await expect(within(lock('k'), () => 'ran')).rejects.toMatchObject({
        code: 'ERR_CONTEXT',
        message: expect.stringContaining(`lock: ${refusal}`) as unknown,
      });
      expect(await within(new Mutex().hold(), () => 'ran')).toBe('ran');
    },
  );

  test('that comes later, its locks and transactions are refused', async () => {
    const realm = realmOf({ process });
    const { lock, within } = loadCopy(realm);
    await within(lock('k'), () => undefined);
    for (const read of [
      `${TABLES}.inProcess`,
      `${TABLES}.byProvider`,
      `${LIMITS}.get(1)`,
      `${ACTIVITY}.transactions`,
    ]) {
      expect(() => runInContext(read, realm) as unknown).toThrow(refusal);
    }
  });
});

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
