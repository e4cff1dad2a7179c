import {
  AsyncExitStack,
  ContextError,
  lock,
  Mutex,
  ReadWriteLock,
  Semaphore,
  withContext,
  within,
} from 'context-decorators';
import { flush } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

test('a semaphore runs as many bodies as it has permits, and passes each freed one to the first waiter', async () => {
  const { log, start, finish } = scene();
  const semaphore = new Semaphore(2);
  for (const name of ['a', 'b', 'c', 'd']) start(name, semaphore.hold());
  await finish('b', 'c', 'a', 'd');
  expect(log).toEqual(['a in', 'b in', 'b out', 'c in', 'c out', 'd in', 'a out', 'd out']);
});

describe('weights', () => {
  test('a heavy waiter is passed by no lighter one, and one release may serve several', async () => {
    const { log, start, finish } = scene();
    const semaphore = new Semaphore(3);
    const counts = () => [semaphore.available, semaphore.waiting];
    for (const [name, weight] of Object.entries({ a: 1, heavy: 3, b: 1, c: 2 }))
      start(name, semaphore.hold({ weight }));
    expect(counts()).toEqual([2, 3]);
    await finish('a', 'heavy');
    expect([log.join(), counts()]).toEqual(['a in,a out,heavy in,heavy out,b in,c in', [0, 0]]);
    await finish('b', 'c');
    expect(counts()).toEqual([3, 0]);
  });

  test('those behind a heavy waiter go on when it leaves', async () => {
    const { log, start, finish } = scene();
    const semaphore = new Semaphore(2);
    start('a', semaphore.hold());
    start('heavy', semaphore.hold({ weight: 2, timeoutMs: 10 }));
    start('b', semaphore.hold());
    await elapse(10);
    expect(log.sort()).toEqual(['a in', 'b in', 'heavy LockTimeoutError']);
    await finish('a', 'b');
  });
});

test('a mutex tells whether it is free, and how many wait', async () => {
  const { start, finish } = scene();
  const mutex = new Mutex();
  for (const name of ['a', 'b']) start(name, mutex.hold());
  expect([mutex.available, mutex.waiting]).toEqual([0, 1]);
  await finish('a', 'b');
  expect([mutex.available, mutex.waiting]).toEqual([1, 0]);
});

test('readers run together and a writer alone, and neither passes the other', async () => {
  const { log, start, finish } = scene();
  const index = new ReadWriteLock();
  for (const name of ['r1', 'r2', 'w1', 'r3', 'r4', 'w2'])
    start(name, name.startsWith('r') ? index.read() : index.write());
  start('hasty', index.read({ ifBusy: 'throw' }));
  await flush();
  await finish('r1', 'r2', 'w1', 'r3', 'r4', 'w2');
  expect(log.join()).toBe(
    'r1 in,r2 in,hasty LockBusyError,r1 out,r2 out,w1 in,w1 out,r3 in,r4 in,r3 out,r4 out,w2 in,w2 out',
  );
});

test('a mutex is not re-entrant, and its errors name the method', async () => {
  const { errors, watch } = scene();
  class Printer {
    private readonly mutex = new Mutex();
    @withContext(({ self }) => self.mutex.hold({ timeoutMs: 10 }))
    async print(copies: number): Promise<void> {
      if (copies > 1) await this.print(copies - 1);
    }
  }
  watch('print', new Printer().print(2));
  await elapse(10);
  expect(errors.print.message).toBe('Printer.print: the Mutex was still busy after 10 ms.');
});

test('one manager from hold() serves overlapping blocks', async () => {
  const { log, start, finish } = scene();
  const permit = new Semaphore(2).hold();
  for (const name of ['a', 'b', 'c']) start(name, permit);
  await finish('a', 'b', 'c');
  expect(log).toEqual(['a in', 'b in', 'a out', 'c in', 'b out', 'c out']);
});

test("an exit without an enter is refused, and doesn't free another caller's permit", async () => {
  const { log, start, finish } = scene();
  const mutex = new Mutex();
  const used = mutex.hold();
  await within(used, () => undefined);
  start('a', mutex.hold());
  start('b', mutex.hold());
  expect(() => used.exit()).toThrow(ContextError);
  expect(() => mutex.hold().exit()).toThrow(ContextError);
  await finish('b', 'a');
  expect(log).toEqual(['a in', 'a out', 'b in', 'b out']);
});

describe('in an exit stack', () => {
  test('a mutex, a semaphore and a lock with reentrant: false are held until it unwinds', async () => {
    const { log, start, finish } = scene();
    const [mutex, semaphore] = [new Mutex(), new Semaphore(1)];
    const holds = () => [mutex.hold(), semaphore.hold(), lock('k', { reentrant: false })];
    const stacked = within(new AsyncExitStack(), async (stack) => {
      for (const hold of holds()) await stack.enterContext(hold);
      holds().forEach((hold, index) => start(String(index), hold));
      await finish('0', '1', '2');
      log.push('unwinding');
      fail('body');
    });
    await expect(stacked).rejects.toThrow('body');
    await finish();
    expect(log[0]).toBe('unwinding');
    expect(log.filter((line) => line.endsWith('in')).sort()).toEqual(['0 in', '1 in', '2 in']);
  });

  test('a re-entrant lock is refused before it is taken', async () => {
    await expect(new AsyncExitStack().enterContext(lock('k'))).rejects.toThrow('Use within(context, body)');
  });
});
