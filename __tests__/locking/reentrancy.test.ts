import { AsyncResource } from 'node:async_hooks';
import { detached, lock, locked, within, type AsyncContextManager } from 'context-decorators';
import { flush } from '../support/gate.js';
import { FakeProvider } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

test('a locked method that calls another with the same lock goes through, at any depth', async () => {
  class Tree {
    @locked() async depth(left: number): Promise<number> {
      await Promise.resolve();
      return left === 0 ? 0 : 1 + (await this.depth(left - 1));
    }
  }
  expect(await new Tree().depth(10_000)).toBe(10_000);
});

describe.each(['in the process', 'with a provider'])('%s', (where) => {
  let provider: FakeProvider | undefined;
  const key = (keys: string | string[] = 'k', options = {}) => lock(keys, { provider, ...options });
  beforeEach(() => {
    provider = where === 'with a provider' ? new FakeProvider() : undefined;
  });
  afterEach(() => {
    expect([...(provider?.taken ?? [])]).toEqual([]);
  });

  function nesting() {
    const { start, body, watch, ...rest } = scene();
    /** Starts a holder, and gives a `start` for calls made from its body, which it doesn't await. */
    async function startHolder(name: string, manager: AsyncContextManager, from = (go: () => void) => go()) {
      let inside!: AsyncResource;
      const holding = () => ((inside = new AsyncResource('body')), body(name));
      from(() => watch(name, within(manager, holding)));
      await flush();
      return (go: () => void) => inside.runInAsyncScope(go);
    }
    return { ...rest, start, startHolder };
  }

  test('a nested call passes those who wait outside, and its end frees nothing', async () => {
    const { log, start, startHolder, finish } = nesting();
    const inside = await startHolder('holder', key());
    start('outside', key());
    inside(() => start('nested', key('k', { ifBusy: 'throw' })));
    await finish('outside', 'nested', 'holder');
    expect(log.join()).toBe('holder in,nested in,nested out,holder out,outside in,outside out');
  });

  test('parallel nested calls take turns, with their own limits', async () => {
    const { log, start, startHolder, finish } = nesting();
    const inside = await startHolder('holder', key());
    inside(() => {
      start('a', key());
      start('hasty', key('k', { timeoutMs: 5 }));
      start('b', key());
    });
    await elapse(5);
    await finish('b', 'a', 'holder');
    expect(log.join()).toBe('holder in,a in,hasty LockTimeoutError,a out,b in,b out,holder out');
  });

  test('work that outlives the holder queues like anyone else', async () => {
    const { log, start, startHolder, finish } = nesting();
    const inside = await startHolder('holder', key());
    start('a', key());
    start('b', key());
    await finish('holder');
    inside(() => start('late', key()));
    await finish('late', 'a', 'b');
    expect(log.join()).toBe('holder in,holder out,a in,a out,b in,b out,late in,late out');
  });

  test('nested calls that run or wait when their holder ends keep the key taken', async () => {
    const { log, start, startHolder, finish } = nesting();
    const inside = await startHolder('holder', key());
    start('outside', key());
    inside(() => ['a', 'b'].forEach((name) => start(name, key())));
    await finish('outside', 'holder');
    expect(provider?.released ?? []).toEqual([]);
    await finish('a', 'b');
    expect(log.join()).toBe('holder in,a in,holder out,a out,b in,b out,outside in,outside out');
  });

  test("a nested call that outlives its holder can be re-entered, but not by the holder's late work", async () => {
    const { log, start, startHolder, finish } = nesting();
    const inHolder = await startHolder('holder', key());
    const inNested = await startHolder('nested', key(), inHolder);
    await finish('holder', 'late', 'own');
    inHolder(() => start('late', key()));
    inNested(() => start('own', key()));
    await finish('nested');
    expect(log.join()).toBe('holder in,nested in,holder out,own in,own out,nested out,late in,late out');
  });

  test('work that outlives a nested call is still inside the holder around that', async () => {
    const { log, start, startHolder, finish } = nesting();
    const inNested = await startHolder('nested', key(), await startHolder('holder', key()));
    await finish('nested');
    inNested(() => start('late', key()));
    await finish('late', 'holder');
    expect(log.join()).toBe('holder in,nested in,nested out,late in,late out,holder out');
  });

  test('a detached call waits for the holder that started it', async () => {
    const { log, start, startHolder, finish } = nesting();
    const inside = await startHolder('holder', key());
    inside(() => detached(() => start('background', key())));
    await finish('background', 'holder');
    expect(log).toEqual(['holder in', 'holder out', 'background in', 'background out']);
  });

  test('a nested list re-enters the keys that are held, and takes and frees the others', async () => {
    const { log, start, startHolder, finish } = nesting();
    const inside = await startHolder('holder', key('b'));
    inside(() => start('list', key(['a', 'b'])));
    for (const name of ['a', 'b']) start(name, key(name));
    await finish('a', 'b', 'list', 'holder');
    expect(log.join()).toBe('holder in,list in,list out,a in,a out,holder out,b in,b out');
  });

  test('a call inside a holder with reentrant: false waits like anyone else', async () => {
    const { log, start, startHolder, finish } = nesting();
    const inside = await startHolder('holder', key('k', { reentrant: false }));
    inside(() => start('nested', key()));
    await finish('nested', 'holder');
    expect(log).toEqual(['holder in', 'holder out', 'nested in', 'nested out']);
  });
});

test('one key is a different lock with each provider, and with none', async () => {
  const [one, two] = [new FakeProvider(), new FakeProvider()];
  const locks = [lock('k'), lock('k', { provider: one }), lock('k', { provider: two })] as const;
  expect(await within(locks, () => [...one.taken, ...two.taken])).toEqual(['k', 'k']);
});
