import { DeadlockError, detached, lock, locked, within } from 'context-decorators';
import { flush } from '../support/gate.js';
import { FakeProvider } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

const take = (...args: Parameters<typeof lock>) => within(lock(...args), () => undefined);

describe('a cycle of waits', () => {
  test.each([undefined, new FakeProvider()])(
    'fails the call that closes it, names the keys, and lets the others finish (%#)',
    async (provider) => {
      const { log, errors, start, finish } = scene();
      for (const [own, next] of ['ab', 'bc', 'ca']) {
        start(own, lock(own, { provider }), () => take(next, { provider }));
      }
      await finish('a', 'b', 'c');
      expect(log.slice(3).sort()).toEqual(['a out', 'b out', 'c DeadlockError']);
      expect(errors.c).toBeInstanceOf(DeadlockError);
      expect(errors.c).toMatchObject({ code: 'ERR_DEADLOCK' });
      expect(errors.c.message).toContain(
        'needs the lock "a", whose holder waits for the lock "b", whose holder waits for the lock "c", ' +
          'whose holder waits for this call.',
      );
    },
  );

  test('is found between two instances with keyless locks', async () => {
    const { log, errors, body, watch, finish } = scene();
    class Account {
      @locked() async pay(name: string, other: Account) {
        await body(name, () => other.receive());
      }
      @locked() async receive() {}
    }
    const [a, b] = [new Account(), new Account()];
    watch('a', a.pay('a', b));
    watch('b', b.pay('b', a));
    await finish('a', 'b');
    expect(log.slice(2).sort()).toEqual(['a out', 'b DeadlockError']);
    expect(errors.b.message).toMatch(/^Account.receive: deadlock.*the lock of an instance of Account/);
  });

  test('is found through a list that has only some of its keys', async () => {
    const { log, start, finish } = scene();
    start('holder', lock('b'), () => take('a'));
    start('list', lock(['a', 'b']));
    await finish('holder', 'list');
    expect(log.sort()).toEqual(['holder DeadlockError', 'holder in', 'list in', 'list out']);
  });

  test('is found when a list closes it with its next key', async () => {
    const { log, start, finish } = scene();
    start('first', lock('a'));
    start('list', lock(['a', 'b']));
    start('holder', lock('b'), () => take('a'));
    await finish('holder', 'first');
    expect(log.slice(3).sort()).toEqual(['holder out', 'list DeadlockError']);
  });

  test('is found between parallel calls inside one holder', async () => {
    const { log, start, finish } = scene();
    await within(lock('a'), async () => {
      start('one', lock('a'), () => take('b'));
      start('two', lock('b'), () => take('a'));
      await finish('one', 'two');
    });
    expect(log.slice(2).sort()).toEqual(['one out', 'two DeadlockError']);
  });

  test('is found through a nested call that outlives its holder, and names each key once', async () => {
    const { log, errors, start, finish } = scene();
    await within(lock('a'), () => start('nested', lock('a'), () => take('b')));
    start('other', lock('b'), () => take('a'));
    await finish('nested', 'other');
    expect(log.slice(2).sort()).toEqual(['nested out', 'other DeadlockError']);
    expect(errors.other.message).toContain(
      'needs the lock "a", whose holder waits for the lock "b", whose holder waits for this call.',
    );
  });

  test('is found when a call with reentrant: false asks for the key that it is inside', async () => {
    await expect(within(lock('a'), () => take('a', { reentrant: false }))).rejects.toThrow(DeadlockError);
  });

  test('counts a call that the holder starts and never awaits', async () => {
    const { log, start, watch, finish } = scene();
    start('b', lock('b'), () => take('a'));
    await within(lock('a'), async () => {
      watch('background', take('b'));
      await finish('b');
    });
    expect(log).toEqual(['b in', 'b DeadlockError']);
  });
});

describe('there is no false alarm', () => {
  test('for a chain of waits, or two that meet', async () => {
    const { log, start, finish } = scene();
    start('a', lock('a'), () => Promise.all([take('b'), take('c')]));
    start('b', lock('b'), () => take('d'));
    start('c', lock('c'), () => take('d'));
    start('d', lock('d'));
    await finish('b', 'c', 'a', 'd');
    expect(log.slice(4)).toEqual(['d out', 'b out', 'c out', 'a out']);
  });

  test('for parallel calls inside one holder that want the same other key', async () => {
    await expect(
      within(lock('a'), () => Promise.all([take('b'), take('b'), take('b')])),
    ).resolves.toHaveLength(3);
  });

  test.each(['timed out', 'was served'])('from a wait that %s', async (ending) => {
    const { log, start, finish } = scene();
    start('first', lock('b'));
    await within(lock('a'), async () => {
      const waiting = take('b', { timeoutMs: 10 }).catch(() => undefined);
      if (ending === 'timed out') await elapse(10);
      await finish('first');
      await waiting;
      detached(() => start('second', lock('b'), () => take('a')));
      await finish('second');
    });
    await flush();
    expect(log).toEqual(['first in', 'first out', 'second in', 'second out']);
  });

  test('from a wait that has outlived its holder', async () => {
    const { log, start, finish } = scene();
    start('b', lock('b'), () => take('a'));
    await within(lock('a'), () => start('late', lock('b')));
    start('a', lock('a'));
    await finish('b', 'a', 'late');
    expect(log).toEqual(['b in', 'a in', 'a out', 'b out', 'late in', 'late out']);
  });

  test('from a detached wait', async () => {
    const { log, start, finish } = scene();
    start('b', lock('b'), () => take('a'));
    await within(lock('a'), async () => {
      detached(() => start('background', lock('b')));
      await finish('b');
    });
    await finish('background');
    expect(log).toEqual(['b in', 'b out', 'background in', 'background out']);
  });
});
