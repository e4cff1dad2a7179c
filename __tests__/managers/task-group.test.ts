import { EventEmitter, once } from 'node:events';
import {
  abortOn,
  ContextError,
  ContextVar,
  currentSignal,
  detached,
  taskGroup,
  within,
  type TaskGroup,
} from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

const [first, second] = [new Error('first'), new Error('second')];
/** Rejects with Node's own `AbortError`. */
const untilAborted = () => once(new EventEmitter(), 'never', { signal: currentSignal() });
const untilAbortedThenReason = () => untilAborted().catch(() => currentSignal()?.throwIfAborted());

async function errorOf(body: (group: TaskGroup) => unknown) {
  let error: unknown = 'none';
  const unhandled = await unhandledRejectionsOf(() =>
    within(taskGroup(), body).catch((thrown: unknown) => (error = thrown)),
  );
  expect(unhandled).toEqual([]);
  return error;
}

test("it gives the body's result once every task has settled, those of tasks included", async () => {
  const log: string[] = [];
  const result = await within(taskGroup(), (group) => {
    void group.spawn(flush).then(() => group.spawn(() => flush().then(() => log.push('second task'))));
    return group.spawn(() => 7);
  });
  expect([result, log]).toEqual([7, ['second task']]);
});

test("a task runs in its spawner's scope, and hears of the group's abort even from outside the block", async () => {
  const user = new ContextVar<string>('user');
  const seen: unknown[] = [];
  const task = () => untilAborted().finally(() => seen.push(user.peek()));
  const error = await errorOf((group) => {
    void within(user.provide('ada'), () => ({ task: group.spawn(task) }));
    void detached(() => group.spawn(task));
    fail(first);
  });
  expect([error, seen]).toEqual([first, ['ada', undefined]]);
});

test.each<[string, (group: TaskGroup) => unknown]>([
  ['a task that nobody awaits', (group) => void group.spawn(() => Promise.reject(first))],
  ['a task that throws at once', (group) => void group.spawn(() => fail(first))],
  ['a task that the body awaits', (group) => group.spawn(() => fail(first))],
  ['a task whose error the body catches', (group) => group.spawn(() => fail(first)).catch(String)],
  ['the body', () => fail(first)],
])('the failure of %s aborts the others, and propagates as itself', async (_name, act) => {
  const error = await errorOf((group) => {
    void group.spawn(untilAborted);
    void group.spawn(untilAbortedThenReason);
    return act(group);
  });
  expect(error).toBe(first);
  expect(first).not.toHaveProperty('cause');
});

test("the body's report of the abort is not attached to the failure", async () => {
  const error = await errorOf(async (group) => {
    await group.spawn(() => fail(first)).catch(String);
    throw new DOMException('Aborted', 'AbortError');
  });
  expect(error).toBe(first);
  expect(first).not.toHaveProperty('cause');
});

test('several failures propagate as an AggregateError, in the order in which they came', async () => {
  const error = await errorOf((group) => {
    void group.spawn(() => untilAborted().catch(() => fail(second)));
    void group.spawn(untilAborted);
    fail(first);
  });
  expect(error).toMatchObject({ name: 'AggregateError', errors: [first, second] });
});

test('an AbortError of some other signal is a failure', async () => {
  const other = new DOMException('Aborted', 'AbortError');
  expect(await errorOf((group) => void group.spawn(() => fail(other)))).toBe(other);
});

test('it waits for a task that ignores the abort', async () => {
  const finish = gate();
  const settled = jest.fn();
  const call = within(taskGroup(), (group) => {
    void group.spawn(() => finish);
    fail(first);
  }).catch(settled);
  await flush();
  expect(settled).not.toHaveBeenCalled();
  finish.open();
  await call;
  expect(settled).toHaveBeenCalledWith(first);
});

test('when an enclosing signal stops the tasks, the group fails once; its own failure aborts nothing outside', async () => {
  const controller = new AbortController();
  await within(abortOn(controller.signal), async () => {
    await errorOf(() => fail(first));
    expect(currentSignal()?.aborted).toBe(false);
    const error = await errorOf((group) => {
      void group.spawn(untilAbortedThenReason);
      void group.spawn(untilAbortedThenReason);
      controller.abort(second);
    });
    expect(error).toBe(second);
  });
});

test('spawn throws after the end, also while the manager is in use again, and for what is no function', async () => {
  const manager = taskGroup();
  const ended = await within(manager, (group) => group);
  await within(manager, (group) => {
    expect(() => ended.spawn(() => 1)).toThrow(ContextError);
    expect(() => group.spawn(Promise.resolve() as never)).toThrow('the task to be a function, got a promise');
    expect(() => within(manager, () => 1)).toThrow('has been entered already');
  });
});

test('its exit returns when only the body failed, so a manager that delegates to it goes on', async () => {
  const group = taskGroup();
  await group.enter();
  await expect(group.exit({ error: new Error('body') })).resolves.toBeUndefined();
});
