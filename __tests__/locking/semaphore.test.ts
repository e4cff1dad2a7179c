import {
  AsyncExitStack,
  ContextError,
  lock,
  Mutex,
  Semaphore,
  withContext,
  within,
} from 'context-decorators';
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
